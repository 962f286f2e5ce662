"""The package's own networks: their layers, what they read, and their files. All of it needs PyTorch."""

from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.loading import load

__all__ = ["NeuralAgent", "load"]
