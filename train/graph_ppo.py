"""PPO (Schulman et al., 2017) for any module of `to_pyg`. It differs from the textbook's in four ways.

1. An action has hundreds of entries, so one ratio for all of them is always clipped. Each entry has a ratio of its own,
   as if it were one agent of a team, and takes its graph's advantage.
2. *Twins* are episodes on the same instance. An advantage counts against their mean, which takes the luck out.
3. Waiting differs a thousandfold between instances, so it is learned on a logarithmic scale.
4. Where only the ratios of gains and of priorities matter, their means would drift. An *anchor* holds them near 0.

Independent noise in each entry mostly cancels out, which hides slow effects. As an option, the noise is *smooth*: a
random linear function of a row's features, as in gSDE (Raffin et al., 2021). The function changes slowly.
"""

import math
import time
from collections import defaultdict
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import count
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.adapters.pyg import PygVector
from bp_gym.agents.link_gnn import LinkGnn
from bp_gym.compiled.scores import WAITING_SCALE
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.envs.routing.actions import DutyCycles
from bp_gym.errors import BpGymError
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import keywords_of
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import OWN, GraphPpoConfig
from bp_gym.train.graphs import (
    PERIOD,
    GraphLearner,
    Tables,
    holds_packets,
    only_ratios_matter,
    output,
    rows_of,
    step,
)
from bp_gym.train.loop import check_gradient, seeded_torch
from bp_gym.train.saturation import MIN_DUTY_CYCLE, is_saturated, limit_duty_cycle_change

_CRITIC_WIDTH, _CRITIC_RATE = 64, 2e-3
_ANCHOR, _MOST_ADVANTAGE, _MOST_GRADIENT_NORM = 0.3, 3, 1
_POOLED_STEPS = 3  # the spread of all advantages counts as so many steps of each instance's own
_RIDGE = 0.003  # a feature that varies less than its root is hardly explored
_NOISE_OF_LIFTS = 0.1  # a lift acts far more strongly than a priority
# The slope of the penalty on a duty cycle of 0 or less. It is about that of the policy gradient at good duty cycles.
_ZERO_DUTY_CYCLE_SLOPE = 100
_STEP_LIMIT_KEY = "has_step_limit"  # in a checkpoint


@dataclass
class Step:
    """One step of all episodes. The vectors have an entry for each episode."""

    batch: Any
    action: Tables
    old_mean: Tables
    summary: Tensor  # what the critic reads
    value: Tensor
    surprise: Tensor  # the temporal-difference error
    counts: Tensor  # whether the episode is learned from in this step
    advantage: Any = None


class Critic(nn.Module):
    """The discounted mean of the rewards ahead, as the last reward plus a correction. Queues change slowly."""

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.correction = nn.Sequential(nn.Linear(columns, _CRITIC_WIDTH), nn.Tanh(), nn.Linear(_CRITIC_WIDTH, 1))

    def forward(self, summary: Tensor) -> Tensor:
        return 3 * summary[:, -1] + self.correction(summary)[:, 0]


def summary_of(batch: Any, last_reward: Tensor) -> Tensor:
    """(episodes, columns): the mean features of each graph's links and nodes, and its last reward."""
    tables = [batch["link"], batch["node"]] if hasattr(batch, "node_types") else [batch]
    means = [2 * torch.segment_reduce(rows.x, "mean", offsets=rows.ptr).nan_to_num() - 1 for rows in tables]
    return torch.cat([*means, last_reward[:, None] / 3], dim=1)


class GraphPpoLearner(GraphLearner):
    """The module stays in evaluation mode: dropout would change the policy between a rollout and its update."""

    config: GraphPpoConfig

    def __init__(
        self, config: GraphPpoConfig, scenario: Scenario, module: nn.Module | None, executor: Executor
    ) -> None:
        super().__init__(config, scenario, module, executor)
        terms = self.vectors[0].get_attr("terms")[0]
        if terms.gives_duty_cycles and not terms.scheme.needs_duty_cycles:
            raise BpGymError(f"The scheme {config.scheme} ignores the action. Use one with an x, such as sp-xr.")
        self.gives_duty_cycles = self.low == 0  # all other actions are exponents of 16
        # Whether the module may give duty cycles without a final sigmoid. It is set once an output reaches 0.
        self.has_step_limit = self.gives_duty_cycles and config.init is not None and type(self.module) is not LinkGnn
        self.slopes: Tables = {}  # of the noise, in the features: (episodes, features + 1, columns)
        summary = summary_of(self.vectors[0].reset(seed=0)[0], torch.zeros(config.batch))
        with seeded_torch(config.seed, 1):
            self.critic = Critic(summary.shape[1])
        groups = [{"params": self.module.parameters()}, {"params": self.critic.parameters()}]
        self.optimiser = torch.optim.Adam(groups, _CRITIC_RATE)

    def state(self) -> dict[str, Tensor]:
        state = super().state()
        if self.has_step_limit:
            state[_STEP_LIMIT_KEY] = torch.tensor(True)
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        self.has_step_limit = _STEP_LIMIT_KEY in state

    def make_vectors(self) -> list[PygVector]:
        """They reset in the step after an end, so a truncated episode's last observation reaches the critic."""
        config, env = self.config, resolve_name(ENTRY_POINTS[self.config.env])
        if str(config.reward).startswith(OWN):
            raise BpGymError("The stored run used your own reward, which a run directory does not store. Set reward.")
        scheme = config.scheme
        if scheme is None and config.init is None and isinstance(env().interface.action, DutyCycles):
            scheme = "sp-xr"
        return [
            self.vector_factory.create_vector(
                interval, "NextStep", scheme=scheme, max_episode_steps=config.max_episode_steps
            )
            for interval in config.intervals or [PERIOD if "interval" in keywords_of(env) else None]
        ]

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        """Play one batch of episodes to their ends, and update after every rollout."""
        config, (envs, _), started = self.config, self.vector_after(done), time.perf_counter()
        rng, logs = generator(config.seed, Stream.TRAINING, done), defaultdict[str, list[float]](list)
        self.optimiser.param_groups[0]["lr"] = config.learning_rate_after(done)
        batch, _ = envs.reset(seed=rng.integers(2**62, size=config.batch // config.twins).tolist() * config.twins)
        summary = summary_of(batch, torch.zeros(config.batch))
        running, returns, steps, rollout = np.ones(config.batch, bool), np.zeros(config.batch), 0, list[Step]()
        for index in count():
            tables = self._compute_action(batch, envs, done, is_first_step=index == 0)
            with torch.no_grad():
                means = self._means(tables)
                value = self.critic(summary)
                action = {kind: mean + self._noise(batch, kind, mean, rng, index) for kind, mean in means.items()}
                taken = {"link": 16 ** action["link"]} if self.gives_duty_cycles else action
                after, reward, terminated, truncated, _ = step(envs, taken)
                ahead = summary_of(after, earned := self._scaled(reward, envs))
                future = self.critic(ahead) * torch.from_numpy(~terminated)
            surprise = (1 - config.discount) * earned + config.discount * future - value
            # The last reward of `waiting` charges every queued packet for the whole episode, and drowns the others.
            counts = torch.from_numpy(running & ~(terminated & (config.reward == "waiting") & (steps > 0)))
            rollout.append(Step(batch, action, means, summary, value, surprise, counts))
            returns, steps = returns + reward * running, steps + int(running.sum())
            batch, summary, running = after, ahead, running & ~(terminated | truncated)
            if len(rollout) == config.rollout or not running.any():
                self._update([one for one in rollout if one.counts.any()], rng, logs)
                rollout = []
            if not running.any():
                break
        scalars = {"return": returns.mean(), "steps_per_second": steps / (time.perf_counter() - started)}
        scalars |= {name: np.mean(values) for name, values in logs.items()}
        return config.batch, {f"train/{name}": float(value) for name, value in scalars.items()}

    def _compute_action(self, batch: Any, envs: PygVector, done: int, is_first_step: bool) -> Tables:
        """Return the module's output without noise. In the first step of a batch, move a saturated one into range."""
        with torch.no_grad():
            action = output(self.module, batch, envs if is_first_step else None)
        if self.gives_duty_cycles and (action["link"] <= MIN_DUTY_CYCLE).any():
            self.has_step_limit = True
        if not (is_first_step and is_saturated(action, self.low)):
            return action
        self.desaturate(done)
        with torch.no_grad():
            return output(self.module, batch)

    def _update(self, rollout: list[Step], rng: np.random.Generator, logs: dict[str, list[float]]) -> None:
        config, advantage = self.config, torch.tensor(0)
        if not rollout:
            return
        for one in reversed(rollout):  # generalised advantage estimation
            one.advantage = advantage = (one.surprise + config.discount * config.gae_lambda * advantage) * one.counts
        errors = torch.cat([one.advantage[one.counts] for one in rollout])
        returns = errors + torch.cat([one.value[one.counts] for one in rollout])
        logs["explained_variance"].append(1 - errors.var(correction=0).item() / (returns.var(correction=0).item() or 1))
        squares = torch.stack([self._against_twins(one) for one in rollout]).square()
        variance = squares.mean()
        if config.low_variance:  # each instance has a scale of its own, so the wild ones do not drown the calm ones
            own = squares.view(len(rollout), config.twins, -1).mean(dim=1).sum(dim=0)
            variance = ((own + _POOLED_STEPS * variance) / (len(rollout) + _POOLED_STEPS)).repeat(config.twins)
        scale = variance.sqrt() + 1e-12
        for _ in range(config.epochs):
            for chosen in np.array_split(rng.permutation(len(rollout)), math.ceil(len(rollout) / config.minibatch)):
                self.optimiser.zero_grad()
                for index in chosen:
                    self._loss(rollout[index], scale, logs).backward()
                nn.utils.clip_grad_norm_(self.module.parameters(), _MOST_GRADIENT_NORM)
                self._apply_gradients(rollout[chosen[0]].batch)

    def _apply_gradients(self, batch: Any) -> None:
        if not self.has_step_limit:
            self.optimiser.step()
            return
        with limit_duty_cycle_change(self.module, lambda: output(self.module, batch)["link"]):
            self.optimiser.step()

    def _loss(self, one: Step, scale: Tensor, logs: dict[str, list[float]]) -> Tensor:
        tables, clip, links = output(self.module, one.batch), self.config.clip_range, len(one.action["link"])
        advantage = (self._against_twins(one) / scale).clamp(-_MOST_ADVANTAGE, _MOST_ADVANTAGE)
        loss, ratios = torch.tensor(0), []
        for kind, mean in self._means(tables).items():
            table, share = tables[kind], self._share_of_noise(kind, mean)
            rows = [one.action[kind], one.old_mean[kind], mean, rows_of(one.batch, kind).batch]
            if kind == "queue":  # most queues are empty, and an empty queue sends nothing
                held = holds_packets(one.batch).nonzero()[:, 0]
                rows = [part.index_select(0, held) for part in rows]
            action, old, new, graph = rows
            gaps, gain = (action - old).square() - (action - new).square(), advantage.index_select(0, graph)[:, None]
            ratio = (gaps / (2 * (self.config.noise * share) ** 2)).clamp(max=20).exp()
            surrogate = torch.minimum(ratio * gain, ratio.clamp(1 - clip, 1 + clip) * gain)
            if self.config.low_variance:  # or the column with the least noise would have the steepest gradient
                surrogate = surrogate * share
            beyond_range = nn.functional.mse_loss(table, table.detach().clamp(self.low, 1), reduction="sum")
            if self.has_step_limit:
                beyond_range = beyond_range - _ZERO_DUTY_CYCLE_SLOPE * table[table <= MIN_DUTY_CYCLE].sum()
            loss = loss + (beyond_range - surrogate.sum()) / max(links, 1)
            if only_ratios_matter(tables) and len(mean):
                loss = loss + _ANCHOR * mean.mean(dim=0).square().sum()
            ratios.append(ratio.detach().reshape(-1))
        check_gradient(loss)
        value_loss = (self.critic(one.summary) - one.value - one.advantage)[one.counts].square().mean()
        ratio = torch.cat(ratios)
        logs["approx_kl"].append((ratio - 1 - ratio.clamp(min=1e-9).log()).mean().item())
        logs["clip_fraction"].append(((ratio - 1).abs() > clip).float().mean().item())
        logs["value_loss"].append(value_loss.item())
        return loss + value_loss

    def _against_twins(self, one: Step) -> Tensor:
        if self.config.twins == 1:
            return one.advantage
        groups, counts = one.advantage.view(self.config.twins, -1), one.counts.view(self.config.twins, -1)
        return (groups - groups.sum(dim=0) / counts.sum(dim=0).clamp(min=1)).view(-1) * one.counts

    def _means(self, tables: Tables) -> Tables:
        """The module's output on the scale of the noise. A duty cycle's noise is a factor."""
        if self.gives_duty_cycles:
            return {"link": tables["link"].clamp(min=MIN_DUTY_CYCLE).log() / math.log(16)}
        return tables

    def _noise(self, batch: Any, kind: str, mean: Tensor, rng: np.random.Generator, index: int) -> Tensor:
        """Normal noise for each entry of a table, in the step with that index."""
        if share := self.config.smooth_share:
            smooth = self._smooth_normal(batch, kind, mean.shape[1], rng, index)
            normal = share**0.5 * smooth + (1 - share) ** 0.5 * self._normal(rng, mean.shape)
        else:
            normal = self._normal(rng, mean.shape)
        return self.config.noise * self._share_of_noise(kind, mean) * normal

    def _smooth_normal(self, batch: Any, kind: str, columns: int, rng: np.random.Generator, index: int) -> Tensor:
        """The function drifts a little in every step, so that no slot of an episode is special."""
        rows, kept = rows_of(batch, kind), 1 - 1 / self.config.lasting_steps
        fresh = self._normal(rng, (self.config.batch, rows.x.shape[1] + 1, columns))
        self.slopes[kind] = kept * self.slopes[kind] + (1 - kept**2) ** 0.5 * fresh if index else fresh
        directions = _whitened(rows.x, rows.x[holds_packets(batch)[:, 0]] if kind == "queue" else rows.x)
        return (directions[:, :, None] * self.slopes[kind].index_select(0, rows.batch)).sum(dim=1)

    def _normal(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
        """The second half of a batch has the twins of the first half, which may get the opposite numbers."""
        rows = (shape[0] + 1) // 2 if self.config.low_variance else shape[0]
        drawn = torch.from_numpy(rng.standard_normal((rows, *shape[1:]), np.float32))
        return torch.cat([drawn, -drawn[: shape[0] - rows]])

    def _share_of_noise(self, kind: str, table: Tensor) -> Tensor:
        other = self.config.other_noise
        return table.new_tensor([1 if kind == "link" else _NOISE_OF_LIFTS * other, other, other][: table.shape[1]])

    def _scaled(self, reward: Any, envs: PygVector) -> Tensor:
        """For the rewards of waiting, about minus the logarithm of the latency that such steps would add up to."""
        if self.config.reward in ("waiting", "smooth_waiting"):
            steps = self.scenario.slots / (envs.get_attr("terms")[0].interval or self.scenario.slots)
            reward = np.arcsinh(reward * WAITING_SCALE * steps)
        return torch.from_numpy(reward).float()


def _whitened(rows: Tensor, sample: Tensor) -> Tensor:
    """Each row as a unit vector: a constant, and its features in a form that is uncorrelated among the sample."""
    count, centre = max(len(sample), 1), sample.mean(dim=0).nan_to_num()
    covariance = (sample - centre).T @ (sample - centre) / count + _RIDGE * torch.eye(rows.shape[1])
    features = (rows - centre) @ torch.linalg.cholesky(covariance).inverse().T
    return nn.functional.normalize(nn.functional.pad(features, (0, 1), value=1.0), dim=1)
