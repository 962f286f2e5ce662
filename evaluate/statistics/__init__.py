"""Means with intervals."""

from bp_gym.evaluate.statistics.summary import summarise

__all__ = ["summarise"]
