"""Natural gradients for any module of graphs: steps are measured by how far they move the actions.

Some parameters move the actions much further than others, so no one step size suits them all. Instead,
training keeps to the few hundred *directions* that move the actions most, each scaled to move them equally. They are
the Fisher matrix's leading eigenvectors.
"""

import math
from concurrent.futures import Executor
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.adapters.pyg import PygVector
from bp_gym.agents.copying import copy_independently
from bp_gym.agents.neural.geometric import global_add_pool
from bp_gym.agents.neural.modules import call_on_graph
from bp_gym.compiled.scores import WAITING_SCALE
from bp_gym.errors import BpGymError
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.train.config import NaturalConfig
from bp_gym.train.graphs import (
    GraphLearner,
    Tables,
    VectorFactory,
    as_tables,
    column_weights,
    finite,
    only_ratios_matter,
    output,
    row_weights,
    rows_of,
    step,
)
from bp_gym.train.loop import check_gradient
from bp_gym.train.saturation import is_saturated

# To find the directions: groups of instances, the states that are kept of each, and the slopes for each direction.
_SURVEYS, _SURVEYED_STATES, _SLOPES = 6, 20, 3
# These trainers take many gradients of one forward pass, which a compiled module does not allow.
eagerly: Any = torch.compiler.set_stance("force_eager")


class Played(NamedTuple):
    """Whole episodes, one on each instance."""

    log_latency: Tensor  # (instances,)
    states: list[tuple[Any, Tables]]  # a few batches, each with its action


class NaturalLearner(GraphLearner):
    config: NaturalConfig

    def __init__(self, config: NaturalConfig, scenario: Scenario, module: nn.Module | None, executor: Executor) -> None:
        super().__init__(config, scenario, module, executor)
        self.executor, self._directions = executor, torch.empty(0)
        self._probe_batch, _ = self.vectors[0].reset(seed=0)

    def desaturate(self, done: int) -> None:
        with torch.no_grad():
            is_probe_saturated = is_saturated(output(self.module, self._probe_batch), self.low)
        if is_probe_saturated:
            super().desaturate(done)

    def directions(self, done: int, size: int) -> Tensor:
        """(directions, parameters): along each, a step of 1 moves the actions by 1, and no two move them alike.

        Updates come every `size` instances. The first after a checkpoint finds them anew, so that need not hold them.
        """
        if done % self.config.validate_every < size:
            self._directions = self._survey(done)
        return self._directions

    def _survey(self, done: int) -> Tensor:
        work = partial(_sample_slopes, self.config, self.vector_factory, self.module)
        slopes = torch.cat(list(self.executor.map(work, [(done, survey) for survey in range(_SURVEYS)])))
        slopes = slopes.double() / len(slopes) ** 0.5
        values, vectors = (part[..., -self.config.directions :] for part in torch.linalg.eigh(slopes @ slopes.T))
        if not (kept := values > values[-1] * 1e-9).any():  # a small module has fewer
            raise BpGymError("No parameter moves the module's output. Mend the module, or start from other weights.")
        return (vectors[:, kept].T @ slopes / values[kept, None]).float()


@eagerly
def _sample_slopes(
    config: NaturalConfig, vector_factory: VectorFactory, module: nn.Module, task: tuple[int, int]
) -> Tensor:
    """(slopes, parameters): those of random mixes of the actions. Their covariance is the Fisher matrix."""
    rng = generator(config.seed, Stream.TRAINING, *task, 1)
    module = copy_independently(module)
    intervals = config.intervals or [None]
    instances = [vector_factory.scenario.draw(rng) for _ in range(config.batch)]
    envs = vector_factory.create_vector(intervals[task[1] % len(intervals)], "NextStep")
    slopes = []
    states = play(module, envs, instances, rng, _SURVEYED_STATES).states
    for batch, _ in states:
        action = torch.cat([table.reshape(-1) for table in weighed(batch, output(module, batch)).values()])
        for _ in range(math.ceil(_SLOPES * config.directions / (_SURVEYS * len(states)))):
            mix = torch.from_numpy(rng.standard_normal(len(action), np.float32))
            slopes.append(gradient(action @ mix, module) / config.batch**0.5)
    return torch.stack(slopes)


@torch.no_grad()
def play(module: nn.Module, envs: PygVector, instances: list[Instance], rng: np.random.Generator, kept: int) -> Played:
    batch, _ = envs.reset(seed=0, options={"instance": instances})
    steps = -(-instances[0].slots // (envs.get_attr("terms")[0].interval or instances[0].slots))
    chosen = set(((np.arange(kept) + rng.random()) * steps / kept).astype(int).tolist())
    returns, ended, states = np.zeros(envs.num_envs), np.zeros(envs.num_envs, bool), []
    for index in count():
        action = as_tables(call_on_graph(module, batch))
        if index in chosen:
            states.append((batch, finite(action)))
        batch, reward, terminated, truncated, _ = step(envs, action)
        returns += reward * ~ended
        if (ended := ended | terminated | truncated).all():
            break
    return Played(torch.from_numpy(np.log1p(-returns * WAITING_SCALE)).float(), states)


def squared_gaps(module: nn.Module, batch: Any, action: Tables) -> Tensor:
    """(graphs,): the square of how far the module's action lies from that one."""
    gaps = weighed(batch, {kind: own - action[kind] for kind, own in output(module, batch).items()})
    sums = [global_add_pool(gap.square().sum(1), rows_of(batch, kind).batch, len(batch)) for kind, gap in gaps.items()]
    return torch.stack(sums).sum(dim=0)


def weighed(batch: Any, action: Tables) -> Tables:
    """Scaled so that a graph's sum of squares says how much the action matters."""
    tables = {}
    for kind, table in action.items():
        graph, weight = rows_of(batch, kind).batch, row_weights(batch, kind)
        share = weight / global_add_pool(weight, graph, len(batch)).index_select(0, graph)
        table = without_offsets(table, weight, graph, len(batch)) if only_ratios_matter(action) else table
        tables[kind] = table * share.sqrt() * column_weights(kind, table)
    return tables


def without_offsets(table: Tensor, weight: Tensor, graph: Tensor, graphs: int) -> Tensor:
    """Less each graph's mean of a second column. Only the ratios of gains, and those of priorities, matter."""
    sums = global_add_pool(torch.cat([table[:, 1:] * weight, weight], dim=1), graph, graphs)
    return table - nn.functional.pad((sums[:, :1] / sums[:, 1:].clamp(min=1)).index_select(0, graph), (1, 0))


def gradient(value: Tensor, module: nn.Module) -> Tensor:
    """As one vector. The value's graph stays, for further gradients."""
    check_gradient(value)
    slopes = torch.autograd.grad(value, trainable(module), retain_graph=True, materialize_grads=True)
    return torch.cat([slope.reshape(-1) for slope in slopes]).to("cpu", torch.float32)


def trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def flat(module: nn.Module) -> Tensor:
    return torch.cat([own.detach().to("cpu", torch.float32).reshape(-1) for own in trainable(module)])


@torch.no_grad()
def set_parameters(module: nn.Module, values: Tensor) -> None:
    parameters = trainable(module)
    for parameter, own in zip(parameters, values.split([one.numel() for one in parameters]), strict=True):
        parameter.copy_(own.view_as(parameter))
