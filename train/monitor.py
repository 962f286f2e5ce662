"""Validation on fixed instances, and the TensorBoard log. docs/training.md explains every tag."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard.summary import histogram, scalar

from bp_gym.agents.batching import BATCH, in_batches, run_all
from bp_gym.agents.policy import Agent, Policy
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.sim.result import Result
from bp_gym.train.config import TrainConfig
from bp_gym.train.events import EventFile
from bp_gym.train.hparams import create_end_summary, create_start_summary

_BINS = 64
BASELINE = "sp-r-min"
RATIO = "validation/latency_ratio"


class Monitor:
    def __init__(
        self, log: Path, config: TrainConfig, settings: dict[str, Any], scenario: Scenario, resumed_at: int
    ) -> None:
        self._config, self._scenario = config, scenario
        self._events = EventFile(log, resumed_at)
        self._events.add(create_start_summary(config, settings), 0)
        baseline = Policy(BASELINE, selection=config.selection)
        self._baseline, _, _ = self._measure(baseline, scenario)
        # A module may be made for the user's own networks, and fail on others.
        self._tested = None if scenario.networks or scenario.has_own_draw else config.test_scenario
        self._test_baseline = self._tested and self._measure(baseline, self._tested)[0]

    def log(self, scalars: dict[str, float], done: int) -> None:
        for tag, value in scalars.items():
            self._events.add(scalar(tag, value), done)

    def validate(self, agent: Agent, done: int) -> tuple[float, float]:
        """Log how the agent does. Gives its latency, and that over the baseline's."""
        ours, predicted, measured = self._measure(Policy.of(agent), self._scenario)
        ratio = ours["latency"] / self._baseline["latency"] if self._baseline["latency"] else 1.0
        if self._tested and self._test_baseline:
            latency = self._measure(Policy.of(agent), self._tested)[0]["latency"]
            self.log({"validation/paper_latency_ratio": latency / self._test_baseline["latency"]}, done)
        self.log({f"validation/{name}": value for name, value in ours.items()}, done)
        self.log({f"validation/{name}_baseline": value for name, value in self._baseline.items()}, done)
        self.log({RATIO: ratio}, done)
        if len(predicted):
            self.log({"validation/duty_mse": float(np.square(predicted - measured).mean())}, done)
            for name, values in (("predicted", predicted), ("measured", measured)):
                self._events.add(histogram(f"duty_cycle/{name}", values, _BINS), done)
        return ours["latency"], ratio

    def mark_finished(self) -> None:
        self._events.add(create_end_summary(), self._config.instances)

    def close(self) -> None:
        self._events.close()

    def _measure(self, policy: Policy, scenario: Scenario) -> tuple[dict[str, float], Any, Any]:
        """Pooled metrics, and duty cycles under the first topologies. Every run meets the same instances."""
        latency, delivery, predicted, measured = (list[float]() for _ in range(4))
        mishaps: Counter[str] = Counter()
        for result, duty_cycles, used in self._play(policy, scenario):
            predicted, measured = predicted + duty_cycles, measured + used
            latency += result.flow_latency[result.arrived > 0].tolist()
            mishaps.update({name: int(getattr(result, name).sum()) for name in result.instance.mishaps})
            delivery += result.flow_delivery_rate[result.arrived > 0].tolist()
        metrics = {"latency": float(np.mean(latency or [0])), "delivery_rate": float(np.mean(delivery or [1]))}
        metrics |= {name: count / self._config.validation_instances for name, count in mishaps.items()}
        return metrics, np.array(predicted), np.array(measured)

    def _play(self, policy: Policy, scenario: Scenario) -> Iterator[tuple[Result, list[float], list[float]]]:
        """Each instance's result, and the duty cycles that were predicted and measured on its first topology."""
        count = self._config.validation_instances
        instances = (scenario.draw(generator(0, Stream.VALIDATION, index)) for index in range(count))
        if not policy.terms.scheme.needs_duty_cycles:
            for _ in range(0, count, BATCH):
                for batch in in_batches(islice(instances, BATCH)):
                    yield from ((result, [], []) for result in run_all(policy, batch))
            return
        for instance in instances:
            simulation = policy.start(instance)
            predicted = np.asarray(policy.advance(simulation))
            measured = simulation.result().duty_cycle[: len(predicted)]
            while not simulation.done:
                policy.advance(simulation)
            yield simulation.result(), predicted.tolist(), measured.tolist()
