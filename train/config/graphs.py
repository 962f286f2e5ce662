"""The configurations of the trainers of graphs, which train any module of `to_pyg`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, cast

from bp_gym.agents.player import name_of
from bp_gym.errors import BpGymError, check_number, check_whole
from bp_gym.options import Selection
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.scenarios.tasks import SIGNALLING_TASKS, UNCERTAIN_TASKS
from bp_gym.sim.mobility import Mobility
from bp_gym.train.config.base import OWN, TrainConfig, create_default
from bp_gym.train.varied import VARIED_SCENARIO


@dataclass(frozen=True, kw_only=True)
class GraphConfig(TrainConfig):
    takes_modules = True
    usual_scenario: ClassVar[Scenario] = VARIED_SCENARIO

    env: str = create_default("bp_gym/NetworkControl-v0")
    """The id to train in: any that to_pyg serves."""
    intervals: tuple[int, ...] | None = None
    """The slots between actions. Batches take them in turn, and the agent is saved for the first. Unset: the id's."""
    selection: Selection = create_default("shared")  # noqa: RUF009
    width: int = 32
    """Features in each layer of the package's GNN, which is trained unless you give a module or --init."""
    reverse: bool = False
    """Give your module the reverse edges of to_pyg."""
    batch: int
    """Episodes that run side by side."""
    validation_instances: int = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("width", self.width, 2, 4096)
        if self.intervals is not None:
            given = self.intervals if isinstance(self.intervals, list | tuple) else [self.intervals]
            object.__setattr__(self, "intervals", tuple(check_whole("intervals", one, 1) for one in given or [None]))

    def settings(self) -> dict[str, Any]:
        # Runs of earlier releases have no such setting.
        return {name: value for name, value in super().settings().items() if name != "reverse" or value}

    def apply_scenario_options(self, base: Scenario | None) -> Scenario:
        scenario = super().apply_scenario_options(base)
        if "Mobile" in self.env and not scenario.changes:  # as the id does, so that validation has the same moves
            return scenario.changed(mobility=Mobility())
        return scenario

    @classmethod
    def get_default_scenario(cls, config: TrainConfig) -> Scenario | None:
        env_id = cast(GraphConfig, config).env
        if "Local" in env_id:
            return base_scenario(None, SIGNALLING_TASKS)
        if "Mobile" in env_id:  # the wired tasks cannot move
            return None
        if config.network or config.trace:  # the wired tasks and the backbones are other types of network
            return base_scenario(None, UNCERTAIN_TASKS)
        return cls.usual_scenario


@dataclass(frozen=True, kw_only=True)
class ImitationConfig(GraphConfig):
    """Teach a GNN to act like a rule or an agent, with DAgger: the GNN drives, and the teacher labels its states."""

    trainer, method = "imitation", "imitation:ImitationLearner"
    reward: ClassVar[str] = "smooth_waiting"

    teacher: str = "control-gnn"
    """A rule, a shipped agent or a run folder, or in Python, a Policy or an agent. It is asked at every step."""
    instances: int = 300
    learning_rate: float = 0.01
    """Adam's first step size. It falls linearly to 0."""
    validate_every: int = 100
    """Instances between validations. Each also saves a checkpoint, and starts a new data set."""
    batch: int = 10
    teacher_share: float = 0.1
    """The teacher drives in this share of the instances, the first ones. 1 is plain behaviour cloning."""
    replays: int = 4
    """Updates for each batch of states that joins the data set, which one does every 10 slots."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("teacher_share", self.teacher_share, 0, 1)

    def _storable(self) -> Self:
        if isinstance(teacher := cast(Any, self.teacher), str | Path):
            return self
        return dataclasses.replace(self, teacher=OWN + name_of(getattr(teacher, "player", None) or teacher))


@dataclass(frozen=True, kw_only=True)
class GraphPpoConfig(GraphConfig):
    """Train a GNN from nothing with PPO, by default on the seven uncertain tasks at 20 nodes."""

    trainer, method = "graph-ppo", "graph_ppo:GraphPpoLearner"
    usual_scenario = base_scenario(None, UNCERTAIN_TASKS).changed(nodes=20)

    intervals: tuple[int, ...] | None = None
    """The slots between actions. Batches take them in turn, and the agent is saved for the first. Unset: 10."""
    reward: str = "waiting"
    """The name of a reward, or in Python, a function."""
    scheme: str | None = None
    """The id's scheme. Unset: sp-xr for duty cycles, since it leaves the weights' scale to the agent."""
    max_episode_steps: int | None = None
    """Truncate episodes after so many steps."""
    instances: int = 9600
    """How many episodes to train on."""
    learning_rate: float = 5e-3
    """Adam's first step size. It falls linearly to 0."""
    validate_every: int = 1600
    batch: int = 32
    """Episodes that run side by side. It is a multiple of --twins."""
    twins: int = 4
    """How many episodes meet each instance. An advantage counts against their mean."""
    rollout: int = 25
    """Steps between two rounds of updates."""
    minibatch: int = 5
    """Steps in each update."""
    epochs: int = 1
    """Passes over each rollout."""
    noise: float = 0.08
    """The noise's deviation in link weights, where 1 is a factor of 16."""
    other_noise: float = 1.0
    """Gains, thresholds and priorities get so many times that noise, and lifts a tenth as much."""
    smooth_share: float = 0.0
    """The share of the noise's variance that is a random linear function of a row's features."""
    lasting_steps: int = 25
    """That function fades over so many steps. If it fades too soon, the agent learns only what pays at once."""
    low_variance: bool = False
    """Give twins opposite noise, and scale the gradient for each instance and column. Use it with an even --twins."""
    standardise: bool = False
    """Whether the package's NetworkGnn standardises its features. In LocalControl-v0, it always does."""
    discount: float = 0.95
    """How much less a reward counts that comes one step later."""
    gae_lambda: float = 0.9
    """The lambda of generalised advantage estimation."""
    clip_range: float = 0.2
    """How far the probability of each entry of the action may move in one rollout."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "discount", "gae_lambda", "clip_range", "smooth_share":
            check_number(name, getattr(self, name), 0, 0.9999 if name == "discount" else 1)
        if self.batch % self.twins:
            raise BpGymError(f"batch must be a multiple of twins, which is {self.twins}, not {self.batch}.")

    @classmethod
    def get_default_scenario(cls, config: TrainConfig) -> Scenario | None:
        return None if "Routing" in cast(GraphConfig, config).env else super().get_default_scenario(config)

    def _storable(self) -> Self:
        return self if isinstance(self.reward, str) else dataclasses.replace(self, reward=OWN + name_of(self.reward))


@dataclass(frozen=True, kw_only=True)
class NaturalConfig(GraphConfig):
    reward: ClassVar[str] = "smooth_waiting"

    noise: float
    directions: int = 100
    """Training keeps to so many directions of the parameters: those that move the actions most."""
    validate_every: int = 1600
    """Instances between validations. Each also saves a checkpoint, and finds the directions anew."""


@dataclass(frozen=True, kw_only=True)
class ActorCriticConfig(NaturalConfig):
    """Train a GNN from the reward with a natural actor-critic, from nothing or from --init."""

    trainer, method = "actor-critic", "actor_critic:ActorCriticLearner"
    reward = "waiting"  # the smooth one's last quarter follows the changes of the backlog, which are mostly luck

    instances: int = 14_400
    """How many episodes to train on."""
    learning_rate: float = 0.03
    """How far an update moves the actions, as a root mean square. It falls linearly to 0."""
    batch: int = 24
    """Episodes that run side by side. It is even, since two meet each instance."""
    noise: float = 0.16
    """Standard deviation of exploration in a link's weight. Gains and priorities get twice that, and lifts a third."""
    discount: float = 0.7
    """How much less a reward counts that comes 10 slots later."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("discount", self.discount, 0, 1)
        if self.batch % 2:
            raise BpGymError(f"batch must be even, since two episodes meet each instance, not {self.batch}.")


@dataclass(frozen=True, kw_only=True)
class EvolutionConfig(NaturalConfig):
    """Train a GNN from the latency with ± pairs of noise in its parameters. It is best at improving an --init."""

    trainer, method = "evolution", "evolution:EvolutionLearner"

    instances: int = 16_000
    """How many instances to train on. A pair of episodes meets each, at each of the intervals."""
    learning_rate: float = 0.25
    """The share of a pair's noise that is kept, for each 100% of latency that it saved. It falls linearly to 0."""
    batch: int = 16
    """Instances that run side by side, under the same noise. Two such groups make an update."""
    directions: int = 300
    noise: float = 0.045
    """The root mean square of the change that exploration makes to the actions."""
    workers: int | None = None
    """Local threads for the episodes. Two can be kept busy."""
    cluster: str | None = None
    """Run the episodes on the Dask cluster whose scheduler has this address."""
