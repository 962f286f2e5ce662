"""Agents from other libraries, with the terms and the wrappers of the environment that they were trained in."""

from bp_gym.agents.adapters.functions import from_padded
from bp_gym.agents.player import Player as AdaptedAgent

__all__ = ["AdaptedAgent", "from_padded"]
