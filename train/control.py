"""An evolution strategy: ± pairs of noise in the parameters of `control-gnn`.

An episode has 500 decisions, so noise in each action would drown what any one of them did. Noise in the parameters
lasts for the whole episode, and both runs of a pair meet the same instance.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from bp_gym.agents.control_gnn.layout import PARAMETERS
from bp_gym.agents.control_gnn.network import INTERVAL, SETS, Parameters, controls, decoder_for, first_history
from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.compiled.batch import REPEAT, NoObserver
from bp_gym.compiled.history import LONG_ROWS
from bp_gym.envs.batch import Batch, pin_of
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Interface, Padding, Timing
from bp_gym.envs.rewards import improvement
from bp_gym.envs.tables import Part, Parts, TableAction, TableView
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.sim.schemes import Scheme
from bp_gym.sim.simulation import Simulation
from bp_gym.train.config import ControlConfig
from bp_gym.train.loop import Learner, first_network

_MOST_DIFFERENCE = 0.04  # in the logarithm of latency. Tasks with wild episodes must not drown the calm ones.


def estimate(
    config: ControlConfig, scenario: Scenario, parameters: Parameters, index: int
) -> tuple[NDArray[np.float64], float]:
    """On one instance: the slope of the reward in the parameters, and the mean logarithm of the latency."""
    rng = generator(config.seed, Stream.TRAINING, index)
    instance, slope, latencies = scenario.draw(rng), np.zeros(len(parameters)), []
    for noise in rng.standard_normal((config.pairs, len(parameters))):
        tried = ((parameters + sign * config.noise * noise).astype(np.float32) for sign in (1, -1))
        plus, minus = (play(own, instance, config.selection) for own in tried)
        slope += np.clip(improvement(minus, plus), -_MOST_DIFFERENCE, _MOST_DIFFERENCE) * noise
        latencies += [plus.latency, minus.latency]
    return slope / (2 * config.noise * config.pairs), float(np.log1p(latencies).mean())


def play(parameters: Parameters, instance: Instance, selection: str) -> Result:
    """The result of a network with those parameters. The batch repeats them as an action, and so frees the GIL."""
    simulation, values = Simulation(instance, selection=selection), parameters.astype(np.float64)[None]
    interface = Interface(_NoView(), _ParametersAsAction(), Timing(INTERVAL), Padding(instance.max_links, 0, 0))
    while not simulation.done:
        episode = Episode(simulation, interface, Scheme())
        episode.history[:] = first_history(simulation.topology, episode.stepper.engine.by_link)
        if episode.num_links and (pin := pin_of(episode)):
            batch = Batch([episode], [pin], gathered=False)
            batch.show([0])  # the decoder reads what showing works out
            batch.step(values, task=REPEAT)
        else:
            simulation.advance(slots=INTERVAL, **controls(parameters, simulation)._asdict())
    return simulation.result()


@dataclass(frozen=True)
class _ParametersAsAction(TableAction):
    """The network's parameters as an action, whose decoder is the network's forward pass."""

    sets = SETS

    def length(self, padding: Padding) -> int:
        return PARAMETERS

    def values(self, episode: Episode, action: Any) -> NDArray[np.float64]:
        return np.array(action, np.float64)

    def decoder(self, episode: Episode) -> Any:
        return decoder_for(episode.stepper.instance, episode.stepper.topology)


@dataclass(frozen=True)
class _NoView(TableView):
    history_rows = LONG_ROWS

    def parts(self, padding: Padding) -> dict[str, Part]:
        return {}

    def observer(self, episode: Episode, parts: Parts) -> NoObserver:
        return NoObserver()


class ControlLearner(Learner):
    keeps_best = False  # pooled latency would pick by the hardest task alone

    def __init__(self, config: ControlConfig, scenario: Scenario, module: None, executor: Executor) -> None:
        self.config, self.scenario, self.executor = config, scenario, executor
        self.module: Any = first_network(config, module, scenario)
        self.agent = NeuralAgent(self.module, "sp-r-min")
        self.optimiser = torch.optim.Adam(self.module.parameters(), maximize=True)

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        config, flat = self.config, self.module.flat
        work = partial(estimate, config, self.scenario, flat.numpy(force=True).copy())
        found = list(self.executor.map(work, range(done, min(done + config.batch, config.instances))))
        flat.grad = torch.from_numpy(np.mean([slope for slope, _ in found], axis=0)).to(flat)
        self.optimiser.param_groups[0]["lr"] = config.learning_rate_after(done)
        self.optimiser.step()
        return len(found), {"train/loss": float(np.mean([latency for _, latency in found]))}
