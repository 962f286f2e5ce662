"""The configurations of the paper's trainer, and of the trainers that each serve one kind of network."""

from dataclasses import dataclass
from typing import Literal

from bp_gym.errors import check_choice, check_number
from bp_gym.options import Selection
from bp_gym.scenarios.scenario import TRAINING_SCENARIO, Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.scenarios.tasks import UNCERTAIN_TASKS
from bp_gym.train.config.base import TrainConfig, create_default


@dataclass(frozen=True, kw_only=True)
class MseConfig(TrainConfig):
    """Train the paper's duty-cycle predictor: its Algorithm 1, with the defaults of its Table I."""

    trainer, method, takes_modules, usual_scenario = "mse", "mse:MseLearner", True, TRAINING_SCENARIO
    test_scenario = (
        Scenario()
    )  # its gain shows on the paper's larger networks with bursts, and hardly on those it trains on

    model: Literal["gcn", "mlp"] = "gcn"
    """The featureless GCN, or the MLP on conflict degree."""
    depth: int = 5
    """Layers."""
    width: int = 32
    """Features in each hidden layer."""
    instances: int = 2500
    learning_rate: float = 1e-4
    validate_every: int = 250
    weight_decay: float = 1e-3
    """L2 regularisation."""
    memory: int = 500
    """How many of the latest instances the replay memory keeps."""
    replays: int = 1
    """Updates after each instance, each on one instance from the memory."""
    rollout_scheme: str = "sp-x"
    """The scheme under which duty cycles are measured."""
    scheme: str = create_default("sp-xr-min")
    """The scheme that the agent is validated and saved for."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("weight_decay", self.weight_decay, 0, 10)


@dataclass(frozen=True, kw_only=True)
class WeightNetworkConfig(TrainConfig):
    trains = "weights"

    layer: Literal["laplacian", "attention", "none"] = "laplacian"
    """The paper's graph layer, graph attention, or layers that see each link alone."""
    features: Literal["traffic", "links"] = "traffic"
    """All columns of the observation, or only rate and conflict degree."""
    depth: int = 4
    """Graph layers."""
    width: int = 48
    """Features in each layer."""
    noise: float = 0.04
    """Standard deviation of exploration, on the padded action's scale: 1 is a factor of 16 in a weight."""
    validation_instances: int = 300


@dataclass(frozen=True, kw_only=True)
class PpoConfig(WeightNetworkConfig):
    """Train the graph policy with Stable-Baselines3's PPO, on the `improvement` reward."""

    trainer, method = "ppo", "ppo:PpoLearner"

    depth: int = 2
    width: int = 32
    noise: float = 0.07
    instances: int = 40_960
    learning_rate: float = 4e-3
    """Adam's first step size. It falls linearly to 0."""
    validate_every: int = 4096
    batch: int = 32
    """Instances in each rollout."""
    epochs: int = 1
    """Passes over each rollout."""


@dataclass(frozen=True, kw_only=True)
class PairsConfig(TrainConfig):
    learning_rate: float = 2e-3
    """Adam's first step size. It falls linearly to 0."""
    validate_every: int = 4000
    batch: int = 8
    """Instances in each update."""
    pairs: int = 4
    """Pairs of simulations on each instance."""
    noise: float = 0.04
    workers: int | None = None
    """Local threads for the simulations. The default is all cores."""
    cluster: str | None = None
    """Run the simulations on the Dask cluster whose scheduler has this address."""


@dataclass(frozen=True, kw_only=True)
class LatencyConfig(PairsConfig, WeightNetworkConfig):
    """Train a GNN on the `improvement` reward, with ± pairs of noise on the same instance."""

    trainer, method, takes_modules = "latency", "latency:LatencyLearner", True

    instances: int = 56_000
    validation_instances: int = 300
    noise: float = 0.04
    """Standard deviation of exploration, on the padded action's scale: 1 is a factor of 16 in a weight."""
    shared_share: float = 0.25
    """The share of instances that run under the `shared` selection instead, so that the agent suits both."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("shared_share", self.shared_share, 0, 1)


@dataclass(frozen=True, kw_only=True)
class PriorityConfig(PairsConfig):
    """Train a GNN that corrects the link weights and priorities of the rule prices-priority."""

    trainer, method, trains = "priority", "priority:PriorityLearner", "priority"

    selection: Selection = create_default("shared")  # noqa: RUF009
    """How a link chooses what to send. Priorities need shared or held."""
    instances: int = 44_000
    learning_rate: float = 1.2e-3
    """Adam's first step size. It falls linearly to 0."""
    validation_instances: int = 200
    pairs: int = 6
    depth: int = 3
    """Rounds of messages between links and commodities."""
    width: int = 48
    """Features in each layer."""
    noise: float = 0.04
    """Standard deviation of exploration in the logarithm of a link's weight. That of priorities is in proportion."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("selection for priorities", self.selection, ("held", "shared"))


@dataclass(frozen=True, kw_only=True)
class ControlConfig(PairsConfig):
    """Train a graph network that reacts during the episode, by default on the seven uncertain tasks."""

    trainer, method, trains = "control", "control:ControlLearner", "control"
    usual_scenario = base_scenario(None, UNCERTAIN_TASKS).changed(nodes=(30, 50, 70))

    selection: Selection = create_default("shared")  # noqa: RUF009
    """How a link chooses what to send. Priorities need shared or held."""
    instances: int = 72_000
    learning_rate: float = 0.012
    """Adam's first step size. It falls linearly to 0."""
    validate_every: int = 6000
    validation_instances: int = 42
    batch: int = 48
    pairs: int = 1
    noise: float = 0.04
    """Standard deviation of exploration in each parameter."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("selection for priorities", self.selection, ("held", "shared"))
