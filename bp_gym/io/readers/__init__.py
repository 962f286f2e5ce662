"""Readers of users' networks and traces. Each gives the right value, or names the option that settles it."""
