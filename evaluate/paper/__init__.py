"""The paper's experiments, and its published figures."""

from bp_gym.evaluate.paper.experiments import PAPER_EXPERIMENTS

__all__ = ["PAPER_EXPERIMENTS"]
