"""What the trainers share: validate, keep the best weights, checkpoint, and resume."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bp_gym.agents.neural.loading import load
from bp_gym.agents.neural.models import OWN_MODELS, Architecture, OwnNetwork
from bp_gym.agents.neural.modules import call, check_initialized, load_weights, use_default_device, weights_of
from bp_gym.agents.neural.pyg import to_data
from bp_gym.envs.routing.views import observe
from bp_gym.errors import BpGymError
from bp_gym.io.files import about, expecting, read_bytes
from bp_gym.io.storage.folders import CHECKPOINT, WEIGHTS_FILE, locked, read_settings
from bp_gym.progress import progress_bar
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.sim.stateful import has_state
from bp_gym.train.config import TrainConfig
from bp_gym.train.monitor import Monitor
from bp_gym.train.plan import RunPlan
from bp_gym.train.run_folder import LOG, describe_run, folder_of, load_checkpoint, open_run, save_checkpoint
from bp_gym.workers import one_torch_thread

_HAS_MEMORY = (
    "The module {}, so it has a memory. The trainers replay states in any order, which would spoil that memory. "
    "Give a module without one, or train it in your own loop and score it with from_pyg."
)


class Learner(ABC):
    """One training method."""

    scenario: Scenario
    agent: Any  # it plays `module`, and has `save`
    module: nn.Module  # all that the optimiser trains
    critic: nn.Module = nn.Identity()  # it is trained and kept in checkpoints, but is no part of the agent
    optimiser: torch.optim.Optimizer
    keeps_best = True  # otherwise the run folder has the latest weights

    @abstractmethod
    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        """Train on the next instances after the first `done`. Gives how many, and scalars to log."""

    def state(self) -> dict[str, Tensor]:
        state = {f"module/{name}": tensor for name, tensor in weights_of(self.module).items()}
        state |= {f"critic/{name}": tensor for name, tensor in self.critic.state_dict().items()}
        for index, moments in self.optimiser.state_dict()["state"].items():
            state |= {f"optimiser/{index}/{name}": tensor for name, tensor in moments.items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        load_weights(self.module, part(state, "module"))
        self.critic.load_state_dict(part(state, "critic"))
        count = sum(len(group["params"]) for group in self.optimiser.param_groups)
        moments = {index: part(state, f"optimiser/{index}") for index in range(count)}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": {k: v for k, v in moments.items() if v}})


def part(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(f"{prefix}/"): tensor for name, tensor in state.items() if name.startswith(f"{prefix}/")}


@contextmanager
def usual_torch() -> Iterator[None]:
    """Gradients are on, autocast is off, and new tensors are float32 on the CPU, whatever the caller has set."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cpu", enabled=False),
            use_default_device(),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def seeded_torch(seed: int, index: int) -> Iterator[None]:
    """PyTorch's random numbers follow from the seed, and the user's own go on afterwards."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus):
        for own in torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus):
            own.manual_seed(int(generator(seed, Stream.PARAMETERS, index).integers(2**62)))
        yield


@contextmanager
def training_mode(module: nn.Module) -> Iterator[None]:
    """Dropout is on, except in frozen submodules. Outside of this, the module is in evaluation mode."""
    module.train()
    for one in module.modules():
        if (learning := [parameter.requires_grad for parameter in one.parameters()]) and not any(learning):
            one.eval()
    try:
        yield
    finally:
        module.eval()


def first_network(config: TrainConfig, module: nn.Module | None, scenario: Scenario) -> Any:
    """The user's module, or else a new network. With `config.init`, it has that agent's weights."""
    check_resumed_module(config, module)
    architecture = Architecture(**config.architecture)
    if config.init is not None:
        network = first_agent(config, module).model
        network = network if module is None else OwnNetwork(module, network.architecture)
    elif module is None:
        network = architecture.build(generator(config.seed, Stream.PARAMETERS))
    else:
        network = OwnNetwork(module, Architecture(OWN_MODELS[architecture.gives_log_action]))
    network = placed(network, config.device)
    if module is not None:
        graph = to_data(observe(scenario.draw(generator(config.seed, Stream.PARAMETERS))), scaled=True)
        with seeded_torch(config.seed, 0):
            try_out(network, lambda: call(network, graph))
    return network


def placed(module: nn.Module, device: str | None) -> nn.Module:
    """The module in evaluation mode, on that device, or with None, where it is."""
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise BpGymError(f"PyTorch cannot use the device {device!r} here ({cause}). Use one such as cpu.") from None
    return module.to(device).eval()


@torch.no_grad()
def try_out(module: nn.Module, forward: Callable[[], Any]) -> None:
    """Refuse a module that cannot be trained, before any file is written. Lazy layers get their weights here."""
    forward()
    check_initialized(module)
    if any(parameter.is_inference() for parameter in module.parameters()):
        raise BpGymError(
            "The module's parameters were created under torch.inference_mode, so they cannot get a gradient. "
            "Create the module, and call its lazy layers first, outside that context."
        )
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise BpGymError("The module has no parameter to train. Give one that has.")
    outputs = []
    for seed in 0, 0, 1:
        with seeded_torch(seed, 0):
            outputs.append(forward())
    if not _are_close(outputs[0], outputs[1]):
        raise BpGymError(_HAS_MEMORY.format("gave two outputs for the same graph"))
    if not _are_close(outputs[0], outputs[2]):
        raise BpGymError(
            "The module's output is random in evaluation mode, so its scores would not be reproducible. "
            "If forward calls a function such as dropout, pass training=self.training."
        )


def _are_close(actual: Any, expected: Any) -> bool:
    try:
        torch.testing.assert_close(actual, expected, rtol=1e-2, atol=1e-4, equal_nan=True)
    except AssertionError:
        return False
    return True


def check_gradient(value: Tensor) -> None:
    if not value.requires_grad:
        raise BpGymError("The module's output has no gradient. Do not detach it, or pass it through NumPy.")


def first_agent(config: TrainConfig, module: nn.Module | None) -> Any:
    """That of `config.init`. A checkpoint replaces all its weights, so a run that has one does without that agent."""
    started = config.resumed is not None and (config.resumed / CHECKPOINT).exists()
    return load(Path(config.out or "") if started else config.init or "", module)


def check_module(module: Any) -> None:
    if module is not None and not isinstance(module, nn.Module):
        raise BpGymError(f"model must be an object of a torch.nn.Module, not {module!r:.60}.")
    if has_state(module):
        raise BpGymError(_HAS_MEMORY.format("has a reset method"))


def check_resumed_module(config: TrainConfig, module: nn.Module | None) -> None:
    if config.resumed and module is None and "module" in read_settings(config.resumed):
        raise BpGymError(
            f"{config.resumed} trains your own module. Pass a new instance as model=, or as --model file:Class."
        )


def run(plan: RunPlan, learner: Learner) -> Path:
    """Train until `plan.config.instances`, from the last checkpoint if there is one."""
    learner.agent.selection = plan.config.selection
    settings = describe_run(plan, learner.agent)
    run_directory = folder_of(plan.config)
    with locked(run_directory):
        open_run(run_directory, plan, settings)
        _check_no_trained_weights(run_directory, learner)
        _train(plan, learner, settings, run_directory)
    return run_directory


def _check_no_trained_weights(run_directory: Path, learner: Learner) -> None:
    """Raise `BpGymError` if a run without a checkpoint would start again and overwrite trained weights."""
    weights_path = run_directory / WEIGHTS_FILE
    if (run_directory / CHECKPOINT).exists() or not weights_path.exists():
        return
    if read_bytes(weights_path) != learner.agent.to_bytes():
        raise BpGymError(
            f"Cannot resume {run_directory}: it has no {CHECKPOINT}. To continue from its weights, start a new run "
            f"with --init {run_directory}."
        )


def _train(plan: RunPlan, learner: Learner, settings: dict[str, Any], folder: Path) -> None:
    config = plan.config
    done, best = 0, math.inf
    if (folder / CHECKPOINT).exists():
        state, done, best = load_checkpoint(folder)
        with about(folder / CHECKPOINT), expecting("checkpoint"):
            learner.restore(state)
    if done >= config.instances:
        return
    with (
        one_torch_thread(),
        closing(Monitor(folder / LOG, config, settings, learner.scenario, done)) as monitor,
        progress_bar(f"Training {folder}", config.instances, done) as advance,
    ):

        def checkpoint() -> None:
            nonlocal best
            latency, ratio = monitor.validate(learner.agent, done)
            # Weights first: a kill between the two files then only repeats some work.
            if latency < best or not learner.keeps_best:
                learner.agent.save(folder / WEIGHTS_FILE)
            best = min(best, latency)
            save_checkpoint(folder, learner.state(), done, best)
            advance(0, f"latency {ratio:.3f} × sp-r-min on {config.validation_instances} validation instances")

        if done == 0:
            checkpoint()
        while done < config.instances:
            with seeded_torch(plan.training_seed, done):
                count, scalars = learner.learn(done)
            if not all(parameter.isfinite().all() for parameter in learner.module.parameters()):
                raise BpGymError("Training diverged. Start a new run with a lower --learning-rate.")
            done += count
            monitor.log(scalars, done)
            advance(count)
            if done % config.validate_every < count or done >= config.instances:
                checkpoint()
        monitor.mark_finished()
