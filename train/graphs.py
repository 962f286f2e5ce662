"""What the trainers of `to_pyg` modules share."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import count
from pkgutil import resolve_name
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.adapters.pyg import PygVector, from_pyg, to_pyg
from bp_gym.agents.link_gnn import LinkGnn
from bp_gym.agents.network_gnn import NetworkGnn
from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.models import FEATURE_SETS
from bp_gym.agents.neural.modules import call_on_graph
from bp_gym.envs.local_control.envs import LocalView
from bp_gym.envs.network_control.features import NETWORK_FEATURES
from bp_gym.envs.network_control.view import GraphOfRows
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.errors import BpGymError, check_choice
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import GraphConfig
from bp_gym.train.loop import Learner, check_gradient, check_resumed_module, first_agent, placed, seeded_torch, try_out
from bp_gym.train.saturation import fit_into_range

Tables = dict[str, Tensor]  # for each kind of row that acts, (rows, columns)
PERIOD = 10  # slots. The trainers learn from one step in so many, since the states between are much alike.
_LENGTH = NETWORK_FEATURES["queue"].index("length")
# How strongly latency reacts to a change in each column: weights, gains and thresholds, then lifts and priorities.
_COLUMN_WEIGHTS = {"link": (1, 0.5, 0.5), "queue": (3, 0.5)}
_WEIGHT_OF_HELD = 10
_SAMPLED_STATE_COUNT = 4  # at most twice as many


@dataclass(frozen=True, kw_only=True)
class VectorFactory:
    """Creates the vector environments of a run, also in a worker. `options` are keywords of `gymnasium.make_vec`."""

    env_id: str
    env_count: int
    scenario: Scenario
    options: dict[str, Any]
    scaled: bool
    reverse: bool

    def create_vector(self, interval: int | None, autoreset_mode: str = "SameStep", **overrides: Any) -> PygVector:
        """Return a vector of `to_pyg`. An `interval` or an override that is None changes nothing."""
        overrides["interval"] = interval
        options = self.options | {name: value for name, value in overrides.items() if value is not None}
        envs = gymnasium.make_vec(
            self.env_id, self.env_count, threads=1, autoreset_mode=autoreset_mode, scenario=self.scenario, **options
        )
        return to_pyg(envs, scaled=self.scaled, reverse=self.reverse)


def _create_vector_factory(config: Any, scenario: Scenario, initial_agent: NeuralAgent | None) -> VectorFactory:
    """The initial agent supplies the settings for which `config` has no option."""
    options = {"selection": config.selection, "reward": config.reward}
    if initial_agent is not None:
        if type(initial_agent.terms.interface.view) is not type(
            resolve_name(ENTRY_POINTS[config.env])().interface.view
        ):
            raise BpGymError(f"{config.init} is no module of to_pyg for {config.env}. Omit env, or omit init.")
        options["scheme"] = initial_agent.terms.scheme
        options["maintenance"] = initial_agent.maintenance
    return VectorFactory(
        env_id=config.env,
        env_count=config.batch,
        scenario=scenario,
        options=options,
        scaled=initial_agent is None or bool(initial_agent.scaled),
        reverse=config.reverse,
    )


class GraphLearner(Learner):
    """Each batch is whole episodes from fresh seeds, so a checkpoint needs no environment's state."""

    keeps_best = False  # pooled latency would pick by the hardest task alone

    def __init__(self, config: GraphConfig, scenario: Scenario, module: nn.Module | None, executor: Executor) -> None:
        check_choice("env", config.env, ENTRY_POINTS)
        self.config, self.scenario = config, scenario
        check_resumed_module(config, module)
        initial_agent = None if config.init is None else first_agent(config, module)
        if module is None and initial_agent is not None:
            module = initial_agent.model
        self.vector_factory = _create_vector_factory(config, scenario, initial_agent)
        self.vectors = self.make_vectors()
        terms = self.vectors[0].get_attr("terms")[0]
        self.low: float = terms.interface.action.low
        with seeded_torch(config.seed, 0):
            self.module = placed(self._create_module(terms) if module is None else module, config.device)
            batch, _ = self.vectors[0].reset(seed=0)
            try_out(self.module, lambda: output(self.module, batch, self.vectors[0]))
            self._check_trainable(batch)
        self.agent = from_pyg(self.module, self.vectors[0]).with_function(self.module)
        self.optimiser = torch.optim.Adam(self.module.parameters())

    def make_vectors(self) -> list[PygVector]:
        """A vector for each of the intervals."""
        return [self.vector_factory.create_vector(interval) for interval in self.config.intervals or [None]]

    def vector_after(self, done: int) -> tuple[PygVector, int]:
        """The vector of the next batch, and how many of its steps make a period."""
        envs = self.vectors[done // self.config.batch % len(self.vectors)]
        return envs, max(PERIOD // (envs.get_attr("terms")[0].interval or PERIOD), 1)

    def desaturate(self, done: int) -> None:
        """Move each output column that lies outside the action's range throughout an episode into that range."""
        batches = self._sample_states(done)
        fit_into_range(self.module, partial(_compute_joint_action, self.module, batches), self.low)

    def _check_trainable(self, first_batch: Any) -> None:
        """Raise `BpGymError` if no parameter gets a gradient, as behind a ReLU whose input is 0."""
        if _has_gradient(self.module, [first_batch]) or _has_gradient(self.module, self._sample_states(0)):
            return
        raise BpGymError(
            "No parameter moves the module's output: all gradients are 0, as after a final relu or clamp that is "
            "saturated. Remove that function, because the trainer clips the output, or change the initialization."
        )

    @torch.no_grad()
    def _sample_states(self, done: int) -> list[Any]:
        """Return a few evenly spaced batches from episodes that the module plays in a vector of their own."""
        envs = self.vector_factory.create_vector(self.vectors[0].get_attr("terms")[0].interval)
        rng = generator(self.config.seed, Stream.TRAINING, done, 0, 2)
        batch, _ = envs.reset(seed=rng.integers(2**62, size=envs.num_envs).tolist())
        batches = []
        stride = 1
        for step_index in count():
            if step_index % stride == 0:
                batches.append(batch)
            if len(batches) == 2 * _SAMPLED_STATE_COUNT:
                batches = batches[::2]
                stride *= 2
            batch, _, terminated, truncated, _ = step(envs, output(self.module, batch))
            if (terminated | truncated).any():
                break
        return batches

    def _create_module(self, terms: Any) -> nn.Module:
        config = self.config
        if not isinstance(view := terms.interface.view, GraphOfRows):
            features = {columns: name for name, columns in FEATURE_SETS.items()}[len(view.features)]
            return LinkGnn(config.width, features, terms.interface.action.low == 0)
        if config.reverse:
            raise BpGymError("NetworkGnn needs no reverse edges. Leave out reverse, or give your own module.")
        is_local = isinstance(view, LocalView)
        standardised = is_local or getattr(config, "standardise", False)
        network = NetworkGnn(config.width, standardised, is_local)
        if standardised:
            network.standardise([batch for envs in self.vectors for batch in _states_of_action_0(envs)])
        return network


def _compute_joint_action(module: nn.Module, batches: list[Any]) -> Tables:
    """Return the module's outputs for all `batches`, with their rows concatenated."""
    actions = [output(module, batch) for batch in batches]
    return {node_type: torch.cat([action[node_type] for action in actions]) for node_type in actions[0]}


def _has_gradient(module: nn.Module, batches: list[Any]) -> bool:
    action = torch.cat([table.reshape(-1) for table in _compute_joint_action(module, batches).values()])
    check_gradient(action)
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    # Unequal coefficients, because the plain sum of a softmax or of a centered output is constant.
    coefficients = torch.linspace(1, 2, len(action))
    gradients = torch.autograd.grad(action, parameters, coefficients, materialize_grads=True)
    return any(gradient.any() for gradient in gradients)


def _states_of_action_0(envs: PygVector) -> list[Any]:
    """About one batch in ten, of one episode in each environment."""
    states, action = [envs.reset(seed=0)[0]], np.zeros(envs.action_space.shape or ())
    for index in count(1):
        batch, _, terminated, truncated, _ = envs.step(action)
        if (terminated | truncated).any():
            break
        states += [batch] * (index % PERIOD == 1)
    return states


def output(module: nn.Module, batch: Any, envs: PygVector | None = None) -> Tables:
    """The module's action, which must be finite. Given the `envs` whose present batch this is, it must fit them."""
    action = call_on_graph(module, batch)
    if envs is not None:
        envs.collator.check(action)
    return finite(as_tables(action))


def step(envs: PygVector, action: Tables) -> Any:
    space: Any = envs.single_action_space
    action = {kind: table.detach().clamp(float(space.low[0]), 1) for kind, table in action.items()}
    return envs.step(action if len(action) > 1 else action["link"])


def as_tables(action: Any) -> Tables:
    parts = action if isinstance(action, dict) else {"link": action}
    if not all(isinstance(part, Tensor) for part in parts.values()):
        raise BpGymError("The module's output must be made of tensors, so that it has a gradient.")
    return {kind: (part[:, None] if part.ndim == 1 else part).float() for kind, part in parts.items()}


def finite(action: Tables) -> Tables:
    for kind, table in action.items():
        if not table.sum().isfinite():
            raise BpGymError(
                f"The module's output for the {kind}s is NaN or infinite. The last checkpoint stays. Mend the module, "
                "or start a new run with a lower learning rate."
            )
    return action


def only_ratios_matter(action: Tables) -> bool:
    """Whether gains and priorities could all be scaled without effect. Beside thresholds, they could not."""
    return action["link"].shape[1] == 2


def holds_packets(batch: Any) -> Tensor:
    """(queues, 1). Only such a queue sends, so its action matters most."""
    return batch["queue"].x[:, _LENGTH, None] > 0


def row_weights(batch: Any, kind: str) -> Tensor:
    """(rows, 1): how much each one's action counts."""
    held = holds_packets(batch) if kind == "queue" else torch.zeros(len(rows_of(batch, kind).x), 1)
    return 1.0 + (_WEIGHT_OF_HELD - 1) * held


def column_weights(kind: str, table: Tensor) -> Tensor:
    return torch.tensor(_COLUMN_WEIGHTS[kind][: table.shape[1]], dtype=torch.float32)


def rows_of(batch: Any, kind: str) -> Any:
    return batch[kind] if hasattr(batch, "node_types") else batch
