"""A natural actor-critic on graphs of any size. Stable-Baselines3's algorithms need actions of one fixed shape.

Two episodes meet each instance with their own noise, and each is the other's baseline, which takes out the luck of the
instance. The critic is only a further baseline. Returns do not bootstrap from it: one action among hundreds moves the
reward so little that the actor would learn the critic's errors instead.
"""

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.adapters.pyg import PygVector
from bp_gym.agents.neural.geometric import global_mean_pool
from bp_gym.compiled.scores import WAITING_SCALE
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import ActorCriticConfig
from bp_gym.train.graphs import Tables, column_weights, holds_packets, only_ratios_matter, output, rows_of, step
from bp_gym.train.loop import seeded_torch
from bp_gym.train.natural import (
    NaturalLearner,
    eagerly,
    flat,
    gradient,
    set_parameters,
    squared_gaps,
    without_offsets,
)

_CRITIC_WIDTH, _CRITIC_RATE = 64, 1e-3
_PERIODS_IN_UPDATE, _CHECKED_PERIODS, _MOST_HALVINGS = 4, 4, 8
_USUAL_PERIODS = 100  # in an episode


class Period(NamedTuple):
    """One draw of the noise, and the steps that it lasts, in all episodes of a batch."""

    batch: Any  # the graphs at its start
    slopes: Tables  # of the action's log-probability in the module's output
    reward: Tensor  # (episodes,)
    ended: Tensor


class ActorCriticLearner(NaturalLearner):
    config: ActorCriticConfig

    def __init__(
        self, config: ActorCriticConfig, scenario: Scenario, module: nn.Module | None, executor: Executor
    ) -> None:
        super().__init__(config, scenario, module, executor)
        columns = _summary(self.vectors[0].reset(seed=0)[0], torch.zeros(config.batch)).shape[1]
        with seeded_torch(config.seed, 1):
            self.critic = nn.Sequential(nn.Linear(columns, _CRITIC_WIDTH), nn.Tanh(), nn.Linear(_CRITIC_WIDTH, 1))
        self.optimiser = torch.optim.Adam(self.critic.parameters(), _CRITIC_RATE)

    @eagerly
    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        self.desaturate(done)
        config, rng = self.config, generator(self.config.seed, Stream.TRAINING, done)
        periods = self._play(*self.vector_after(done), rng)
        rewards, ended = (torch.stack([getattr(one, name) for one in periods]) for name in ("reward", "ended"))
        last = torch.cat([torch.zeros_like(rewards[:1]), (rewards * ~ended)[:-1]])
        summaries = torch.stack([_summary(one.batch, before) for one, before in zip(periods, last, strict=True)])
        # Queues change slowly, so the critic learns how a return differs from the last reward.
        targets = mean_rewards_ahead(rewards, ended, config.discount) - last
        with torch.no_grad():
            advantages = against_twins(targets - self.critic(summaries).squeeze(2))
        directions = self.directions(done, config.batch)
        slope = directions @ torch.stack(list(map(self._policy_gradient, periods, advantages, strict=True))).sum(dim=0)
        self._move(nn.functional.normalize(slope, dim=0) @ directions, config.learning_rate_after(done), periods)
        return config.batch, {
            "train/loss": self._fit_critic(summaries, targets, rng),
            "train/reward": rewards.mean().item(),
        }

    @torch.no_grad()
    def _play(self, envs: PygVector, steps: int, rng: np.random.Generator) -> list[Period]:
        """Until all have ended an episode. Noise lasts for a period, since one step's would hardly show in a reward."""
        batch, _ = envs.reset(seed=rng.integers(2**62, size=envs.num_envs // 2).repeat(2).tolist())
        periods, finished = list[Period](), np.zeros(envs.num_envs, bool)
        while not finished.all():
            first, collator, mean = batch, envs.collator, output(self.module, batch, envs)
            noise, slopes = self._noise(batch, mean, rng)
            earned, ended = np.zeros(envs.num_envs), np.zeros(envs.num_envs, bool)
            for index in range(steps):
                mean = output(self.module, batch, envs) if index else mean
                batch, reward, *ends, _ = step(envs, {kind: mean[kind] + noise[kind] for kind in mean})
                earned, ended = earned + reward, ended | ends[0] | ends[1]
                if envs.collator is not collator:  # other links, which this noise does not fit
                    break
            # About minus the logarithm of the waiting, so that calm instances count as much as overloaded ones.
            reward = torch.from_numpy(np.arcsinh(earned * WAITING_SCALE * _USUAL_PERIODS)).float()
            periods.append(Period(first, slopes, reward, torch.from_numpy(ended)))
            finished |= ended
        return periods

    def _noise(self, batch: Any, mean: Tables, rng: np.random.Generator) -> tuple[Tables, Tables]:
        noise, slopes = {}, {}
        for kind, table in mean.items():
            normal = torch.from_numpy(rng.standard_normal(table.shape, np.float32))
            spread = self.config.noise / column_weights(kind, table)
            tried = holds_packets(batch).float() if kind == "queue" else torch.ones(len(table), 1)
            if only_ratios_matter(mean):  # the offsets would drift
                normal = without_offsets(normal, tried, rows_of(batch, kind).batch, batch.num_graphs)
            tried = tried.repeat(1, table.shape[1])
            tried[:, 0] = 1  # an empty queue's lift counts
            noise[kind], slopes[kind] = normal * tried * spread, normal * tried / spread
        return noise, slopes

    def _policy_gradient(self, period: Period, advantages: Tensor) -> Tensor:
        gains = [
            (table * period.slopes[kind] * advantages[rows_of(period.batch, kind).batch, None]).sum()
            for kind, table in output(self.module, period.batch).items()
        ]
        return gradient(torch.stack(gains).sum(), self.module)

    @torch.no_grad()
    def _move(self, direction: Tensor, length: float, periods: list[Period]) -> None:
        """The directions were found on other states, so a step is halved until it is no longer on these, as in TRPO."""
        batches = [period.batch for period in periods[:: max(len(periods) // _CHECKED_PERIODS, 1)]]
        start, actions = flat(self.module), [output(self.module, batch) for batch in batches]
        for halvings in range(_MOST_HALVINGS):
            set_parameters(self.module, start + direction * length / 2**halvings)
            if (
                torch.cat(list(map(partial(squared_gaps, self.module), batches, actions, strict=True))).mean()
                < 2 * length**2
            ):
                return
        set_parameters(self.module, start)

    def _fit_critic(self, summaries: Tensor, targets: Tensor, rng: np.random.Generator) -> float:
        losses = []
        for chosen in torch.from_numpy(rng.permutation(len(targets))).split(_PERIODS_IN_UPDATE):
            loss = (self.critic(summaries[chosen]).squeeze(2) - targets[chosen]).square().mean()
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()
            losses.append(loss.item())
        return float(np.mean(losses))


def mean_rewards_ahead(rewards: Tensor, ended: Tensor, discount: float) -> Tensor:
    """(periods, episodes): discounted means up to each episode's end, whose last reward stands for all later ones."""
    returns, ahead = torch.empty_like(rewards), rewards[-1]
    for k in reversed(range(len(rewards))):
        returns[k] = ahead = torch.where(ended[k], rewards[k], (1 - discount) * rewards[k] + discount * ahead)
    return returns


def against_twins(advantages: Tensor) -> Tensor:
    """Each less its twin's, scaled so that every instance counts alike, and clipped: the large ones are luck."""
    own = advantages - advantages.unflatten(1, (-1, 2)).flip(2).flatten(1)
    return (own / (own.square().mean(dim=0 if len(own) > 1 else None).sqrt() + 1e-8)).clamp(-1, 1)


def _summary(batch: Any, last_reward: Tensor) -> Tensor:
    """(episodes, columns): what the critic reads. It is no part of the agent, so any module can be trained."""
    links = rows_of(batch, "link")
    return torch.cat([global_mean_pool(links.x, links.batch, batch.num_graphs), last_reward[:, None] / 3], dim=1)
