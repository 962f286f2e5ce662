"""Noise in the parameters of any module of graphs: twins meet the same instances, one with +noise and one with -noise.

Such noise lasts for the whole episode, so it is judged by the latency itself, and needs neither a critic nor a
discount. An instance pulls the parameters only as far as they acted on it: the module learns the actions of the better
twin, and unlearns those of the worse. So what one task needs is not drowned by the luck of the others.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.copying import copy_independently
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import EvolutionConfig
from bp_gym.train.graphs import Tables, VectorFactory
from bp_gym.train.natural import NaturalLearner, eagerly, flat, gradient, play, set_parameters, squared_gaps

_GROUPS = 2  # of instances, in each update. Each is one worker's task.
_STATES = 5  # that are kept of an episode
_MOST_ADVANTAGE = 0.04  # in the logarithm of latency. Tasks with wild episodes must not drown the calm ones.


class EvolutionLearner(NaturalLearner):
    config: EvolutionConfig

    @eagerly
    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        self.desaturate(done)
        config, size = self.config, _GROUPS * self.config.batch
        rng, directions = generator(config.seed, Stream.PARAMETERS, done + 1), self.directions(done, size)
        normal = torch.from_numpy(rng.standard_normal((_GROUPS, len(self.vectors), len(directions)), np.float32))
        noises = normal @ directions * (config.noise / len(directions) ** 0.5)
        work = partial(try_twins, config, self.vector_factory, self.module)
        pulls, latencies = zip(*self.executor.map(work, enumerate(noises, done)), strict=True)
        change = directions @ torch.stack(pulls).sum(dim=0) @ directions * config.learning_rate_after(done)
        set_parameters(self.module, flat(self.module) + change)
        return size, {"train/loss": float(np.mean(latencies))}


@eagerly
def try_twins(
    config: EvolutionConfig, vector_factory: VectorFactory, module: nn.Module, task: tuple[int, Tensor]
) -> tuple[Tensor, float]:
    """On one group of instances: the pull on the parameters, and the mean logarithm of the latency."""
    index, noises = task
    module = copy_independently(module)
    perturbed_module = copy_independently(module)
    rng, pull, logs = generator(config.seed, Stream.TRAINING, index), torch.zeros_like(flat(module)), []
    instances = [vector_factory.scenario.draw(rng) for _ in range(config.batch)]
    for interval, noise in zip(config.intervals or [None], noises, strict=True):
        envs = vector_factory.create_vector(interval, "NextStep")
        played = {}
        for sign in (1, -1):
            set_parameters(perturbed_module, flat(module) + sign * noise)
            played[sign] = play(perturbed_module, envs, instances, rng, _STATES)
        logs += [played[1].log_latency, played[-1].log_latency]
        advantage = ((logs[-1] - logs[-2]) / 2).clamp(-_MOST_ADVANTAGE, _MOST_ADVANTAGE)
        for sign, (_, states) in played.items():
            for batch, action in states:
                loss = distance(module, batch, action, config.noise) @ advantage * sign
                pull -= gradient(loss, module) / (2 * len(states))
    return pull, torch.cat(logs).mean().item()


def distance(module: nn.Module, batch: Any, action: Tables, usual: float) -> Tensor:
    """(graphs,): about half the square of how far the module's action lies from that one.

    Beyond the usual distance it grows ever more slowly, or a rare state that the noise upsets would wreck the module.
    """
    return torch.log(0.25 + squared_gaps(module, batch, action) / usual**2) * usual**2 / 2
