"""Distributions of instances: scenarios, the named tasks, and the fixed networks to compare on."""
