"""What the configurations of all trainers have in common."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from bp_gym.errors import BpGymError, check_number, check_whole
from bp_gym.io.storage.folders import CONFIG, read_settings
from bp_gym.options import ScenarioOptions, Selection
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import Scenario

_COUNTS = (
    "instances",
    "validate_every",
    "validation_instances",
    "memory",
    "replays",
    "batch",
    "pairs",
    "epochs",
    "directions",
    "twins",
    "rollout",
    "minibatch",
    "lasting_steps",
)
_AMOUNTS = ("learning_rate", "noise", "other_noise")
# These change no result, so a run may be resumed with others.
_CIRCUMSTANCES = ("out", "resume", "workers", "cluster", "device")
OWN = "your own: "  # before the name of a setting that is a user's object
SCENARIO_OPTIONS = tuple(field.name for field in dataclasses.fields(ScenarioOptions))
# The options that an agent determines. Its weights fix the first group, and a new run may override the second.
ARCHITECTURE_OPTIONS = ("model", "depth", "width", "layer", "features", "standardise", "reverse")
_ENVIRONMENT_OPTIONS = ("env", "intervals", "selection", "scheme")


class _DefaultString(str):
    """A string that `is` tells apart from an equal one that the user passes."""


def create_default(value: str) -> Any:
    """Return the default of a string option that an initial agent overrides."""
    return _DefaultString(value)


@dataclass(frozen=True, kw_only=True)
class TrainConfig(ScenarioOptions):
    trainer: ClassVar[str]
    method: ClassVar[str]  # its `Learner`, by name, so that reading the flags does not wait for PyTorch
    trains: ClassVar[str]  # the `model` of its architecture, unless that is a flag
    takes_modules: ClassVar[bool] = False
    usual_scenario: ClassVar[Scenario | None] = None
    test_scenario: ClassVar[Scenario | None] = None  # validation also plays fresh instances of it

    out: Path | None = None
    """The run folder. The default is a new one under runs/."""
    resume: bool = False
    """Continue the run in --out from its last checkpoint. Settings that you leave out are the run's own."""
    init: str | None = None
    """Continue training this run, weights file or shipped agent on new instances. Unset options are inherited."""
    seed: int = 0
    """Decides the first weights, the instances and the noise."""
    device: str | None = None
    """Where PyTorch runs the network, such as cuda or mps. Episodes run on the CPU. Unset: where your module is."""
    selection: Selection = create_default("held")  # noqa: RUF009
    """How a link chooses what to send."""
    instances: int
    """How many routing instances to train on."""
    learning_rate: float
    """Adam's step size."""
    validate_every: int
    """Instances between validations. Each validation also saves a checkpoint."""
    validation_instances: int = 100
    """The number of fixed validation instances."""

    def __new__(cls, **named: Any) -> Self:
        config = super().__new__(cls)
        vars(config)["_named"] = tuple(named)  # a default that was asked for is not one that was left out
        return config

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("seed", self.seed, 0)
        for name, value in vars(self).items():
            if name in _COUNTS:
                check_whole(name, value, 1, 10**9)
            elif name in _AMOUNTS:
                check_number(name, value, 1e-12, 10)

    @classmethod
    def stored(cls, folder: Path) -> dict[str, Any]:
        """The fields that a run was started with."""
        settings = read_settings(folder)
        if (trainer := settings.get("trainer")) != cls.trainer:
            raise BpGymError(f"{folder} is not a run of `train {cls.trainer}`, but of {trainer or 'another command'}.")
        known = {field.name for field in dataclasses.fields(cls)}
        return {name: tuple(v) if isinstance(v, list) else v for name, v in settings.items() if name in known}

    @property
    def resumed(self) -> Path | None:
        """The folder of the run that this continues."""
        return Path(self.out) if self.resume and self.out is not None and Path(self.out, CONFIG).exists() else None

    def completed(self) -> Self:
        """With `resume`, return this config with the run's stored values for the options that were not set."""
        if not self.resume:
            return self
        if self.out is None:
            raise BpGymError("Say which run to resume with --out.")
        if self.resumed is None:
            cause = f"it has no {CONFIG}" if Path(self.out).is_dir() else "there is no such directory"
            raise BpGymError(f"Cannot resume {self.out}: {cause}. Correct --out, or omit --resume to start a new run.")
        return type(self)(**self.stored(self.resumed) | self.get_explicit_options())

    def get_explicit_options(self) -> dict[str, Any]:
        """Return the options that the user has set, also those that equal their defaults.

        `dataclasses.replace` passes every field. There, an option that an agent determines counts as unset if it still
        is the default object.
        """
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        options = {name: getattr(self, name) for name in vars(self)["_named"]}
        is_copy = options.keys() == defaults.keys()
        for name in options.keys() & {*ARCHITECTURE_OPTIONS, *_ENVIRONMENT_OPTIONS}:
            if options[name] is None or (is_copy and options[name] is defaults[name]):
                del options[name]
        return options

    def get_scenario_options(self) -> dict[str, Any]:
        """Return the scenario options that are set."""
        values = {name: getattr(self, name) for name in SCENARIO_OPTIONS}
        return {name: value for name, value in values.items() if value is not getattr(ScenarioOptions, name)}

    @classmethod
    def get_default_scenario(cls, config: TrainConfig) -> Scenario | None:
        """Return this trainer's default distribution for the environment of `config`. None is the paper's."""
        return cls.usual_scenario

    def scenario(self, base: Scenario | None = None) -> Scenario:
        """Return the task, or else `base`, with these options. `usual_scenario` stands for the default distribution."""
        return self.apply_scenario_options(self.get_default_scenario(self) if base is self.usual_scenario else base)

    def apply_scenario_options(self, base: Scenario | None) -> Scenario:
        """Return the task, or else `base`, with these options. Each component of a mixture keeps all that is unset."""
        try:
            return self._apply_to_components(base)
        except BpGymError as error:
            if not isinstance(base, Mixture) or self.task or self.network or self.trace or self.flows:
                raise
            raise BpGymError(
                f"{error} The options {', '.join(self.get_scenario_options())} apply to each scenario in the training "
                "mixture. To train on one scenario, set task, such as task='default'."
            ) from None

    def _apply_to_components(self, base: Scenario | None) -> Scenario:
        options = self.get_scenario_options()
        if not isinstance(base, Mixture) or self.task or not options:
            return super().scenario(base)
        components = [self._apply_to_components(component) for component in base.scenarios]
        fields = {name: getattr(components[0] if name in options else base, name) for name in base.__dataclass_fields__}
        return base.of(components, **fields)

    @property
    def architecture(self) -> dict[str, Any]:
        """The fields of the `Architecture` that it trains."""
        names = [name for name in ("depth", "width", "layer", "features") if hasattr(self, name)]
        return {"model": getattr(self, "model", None) or self.trains} | {name: getattr(self, name) for name in names}

    def learning_rate_after(self, done: float) -> float:
        """For the trainers whose rate falls linearly."""
        return self.learning_rate * (1 - done / self.instances)

    def settings(self) -> dict[str, Any]:
        """All that decides the result."""
        values = dataclasses.asdict(self._storable()).items()
        plain = {name: str(value) if isinstance(value, Path) else value for name, value in values}
        return {"trainer": self.trainer} | {name: v for name, v in plain.items() if name not in _CIRCUMSTANCES}

    def _storable(self) -> Self:
        """This configuration, with names in place of a user's objects."""
        return self
