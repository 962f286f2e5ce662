"""Comparisons on the same instances, the paper's experiments, and the leaderboard."""

from bp_gym.evaluate.comparison import evaluate
from bp_gym.evaluate.evaluation import Evaluation
from bp_gym.evaluate.locality import reach
from bp_gym.evaluate.reproduction import reproduce
from bp_gym.sim.capacity import capacity_bound

__all__ = ["Evaluation", "capacity_bound", "evaluate", "reach", "reproduce"]
