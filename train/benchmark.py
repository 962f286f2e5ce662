"""The speed of training, for `bp-gym bench`."""

import statistics
import time

from bp_gym.train.config import GraphPpoConfig
from bp_gym.train.graph_ppo import GraphPpoLearner
from bp_gym.workers import open_executor


def graph_ppo_rate(slots: int, seconds: float) -> float:
    """The median steps a second of a batch of episodes, with its updates, on one thread. The first only warms up."""
    config = GraphPpoConfig(task="outages", nodes=(20,), slots=slots)
    with open_executor(1) as executor:
        learner = GraphPpoLearner(config, config.scenario(config.usual_scenario), None, executor)
        learner.learn(0)
        end, rates = time.perf_counter() + seconds, list[float]()
        while not rates or time.perf_counter() < end:
            rates.append(learner.learn(config.batch)[1]["train/steps_per_second"])
    return statistics.median(rates)
