"""DAgger (Ross, Gordon and Bagnell, 2011): the module drives, and a teacher labels the states that it meets."""

import dataclasses
import os
from concurrent.futures import Executor
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.catalogue import NAMES
from bp_gym.agents.neural.loading import load
from bp_gym.agents.policy import Policy
from bp_gym.agents.teacher import Teacher
from bp_gym.errors import BpGymError
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import OWN, ImitationConfig
from bp_gym.train.graphs import (
    GraphLearner,
    Tables,
    as_tables,
    column_weights,
    output,
    row_weights,
    step,
)
from bp_gym.train.loop import check_gradient, training_mode

_SMALL_ERROR, _MOST_GRADIENT_NORM = 0.02, 1.0


class ImitationLearner(GraphLearner):
    config: ImitationConfig

    def __init__(
        self, config: ImitationConfig, scenario: Scenario, module: nn.Module | None, executor: Executor
    ) -> None:
        super().__init__(config, scenario, module, executor)
        policy, self.teachers = _policy_of(config.teacher), {}
        for envs in self.vectors:
            interval = policy.interval and envs.get_attr("terms")[0].interval  # one that reacts keeps the id's pace
            paced = dataclasses.replace(policy, selection=config.selection, interval=interval or policy.interval)
            self.teachers[envs] = Teacher(paced, envs, exact=False)
        self.teachers[self.vectors[0]]()  # a refusal comes before any file is written
        self.data: list[tuple[Any, Tables]] = []

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        config, rng, losses = self.config, generator(self.config.seed, Stream.TRAINING, done), []
        if done % config.validate_every < config.batch:  # it follows a checkpoint, which thus need hold no data
            self.data.clear()
        envs, steps = self.vector_after(done)
        batch, _ = envs.reset(seed=rng.integers(2**62, size=config.batch).tolist())
        ended = np.zeros(config.batch, bool)
        for index in count():
            action = label = as_tables(self.teachers[envs]())
            if index % steps == 0:
                self.data.append((batch, label))
                with training_mode(self.module):
                    for chosen in rng.integers(len(self.data), size=config.replays):
                        losses.append(self._update(self._loss(*self.data[chosen]), done))
            if done >= config.teacher_share * config.instances:
                with torch.no_grad():
                    action = output(self.module, batch, envs)
            batch, _, terminated, truncated, _ = step(envs, action)
            if (ended := ended | terminated | truncated).all():
                break
        return config.batch, {"train/loss": float(np.mean(losses))}

    def _update(self, loss: Tensor, done: int) -> float:
        check_gradient(loss)
        self.optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.module.parameters(), _MOST_GRADIENT_NORM)
        self.optimiser.param_groups[0]["lr"] = self.config.learning_rate_after(done)
        self.optimiser.step()
        return loss.item()

    def _loss(self, batch: Any, label: Tables) -> Tensor:
        """Nearly the absolute error, so that the rare actions that no observation explains do not spoil the rest."""
        total = torch.zeros(())
        for kind, own in output(self.module, batch).items():
            errors = nn.functional.smooth_l1_loss(own, label[kind], reduction="none", beta=_SMALL_ERROR)
            weights = row_weights(batch, kind)
            total = total + (errors * weights * column_weights(kind, own)).sum() / weights.sum().clamp(min=1)
        return total


def _policy_of(teacher: Any) -> Policy:
    if not isinstance(teacher, str | os.PathLike):
        return teacher if isinstance(teacher, Policy) else Policy.of(teacher)
    if str(teacher).startswith(OWN):
        raise BpGymError("The stored run used your own teacher, which a run directory does not store. Set teacher.")
    return Policy.named(str(teacher)) if teacher in NAMES else Policy.of(load(teacher))
