"""Vectors that speak PyTorch Geometric, and the modules that were trained on them, as agents."""

import operator
from functools import partial
from typing import Any, cast

from gymnasium.vector import VectorEnv, VectorWrapper
from torch import nn

from bp_gym.agents.adapters.wrappers import members_of, unwrap
from bp_gym.agents.copying import copy_independently
from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.batches import Collator, Skeleton, check_graphs, skeleton_of
from bp_gym.agents.neural.geometric import Batch
from bp_gym.agents.neural.modules import check_initialized
from bp_gym.agents.neural.pyg import LastObservation
from bp_gym.envs.vector import ThreadedVectorEnv
from bp_gym.errors import BpGymError, as_array


class PygVector(VectorWrapper):
    """See `to_pyg`. Its spaces are those of the vector inside, since Gymnasium has none for batches of graphs."""

    def __init__(self, envs: Any, scaled: bool, reverse: bool = False) -> None:
        super().__init__(envs)
        members = members_of(envs) or self._twins()
        check_graphs(members[0].interface)
        self.scaled, self.reverse, self._members = scaled, reverse, members_of(envs)
        self._collator: Collator | None = None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Batch, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self.collator.batch(observations), infos

    def step(self, actions: Any) -> Any:
        collator, envs, shape = self.collator, self.env, cast(Any, self.action_space.shape)
        is_flat = getattr(actions, "shape", None) == shape and shape[1] > 2  # a module's output has at most 2 columns
        values = as_array(actions) if is_flat else collator.actions(actions)
        if type(envs) is ThreadedVectorEnv:  # nobody else sees the observations, so the padded ones are never made
            observations, *rest = envs.step(values, gathered=False)
        else:
            observations, *rest = envs.step(values)
        for index, last in enumerate(finals := cast(Any, rest[-1]).get("final_obs", ())):
            if isinstance(last, dict):
                finals[index] = last = LastObservation(last)
                moved = self._moving.get(index)
                own = self._collator_of([skeleton_of(moved)]) if moved else collator
                last.graph = partial(own.graph, 0 if moved else index, dict(last))
        if observations is None:
            return self.collator.displayed(env.episode for env in self._members), *rest
        return self.collator.batch(observations), *rest

    @property
    def collator(self) -> Any:
        """The collator of the present topologies."""
        known, skeletons = self._collator, [skeleton_of(env.episode) for env in self._members] or self._asked()
        if known is None or not all(map(operator.is_, skeletons, known.skeletons, strict=True)):
            known = self._collator = self._collator_of(skeletons)
            # A step that truncates one of these episodes may also change its links.
            self._moving = {k: env.episode for k, env in enumerate(self._members) if env.episode.stepper.will_move}
        return known

    def call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return self._inner.call(name, *arguments, **keywords)

    def get_attr(self, name: str) -> Any:
        return self._inner.get_attr(name)

    def set_attr(self, name: str, values: Any) -> None:
        self._inner.set_attr(name, values)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_collator": None}

    @property
    def _inner(self) -> Any:
        return self.env.unwrapped

    def _collator_of(self, skeletons: list[Skeleton]) -> Collator:
        return Collator(skeletons, self._inner.single_action_space.shape[0], self.scaled, self.reverse)

    def _twins(self) -> list[Any]:
        """For a vector whose environments run in other processes."""
        if not hasattr(self._inner, "env_fns") or not (twins := members_of(self._inner.env_fns[0]())):
            raise BpGymError(f"{self.env!r:.60} is no vector of bp-gym. Give one from gym.make_vec.")
        self._known: dict[int, Any] = {}
        return twins

    def _asked(self) -> list[Any]:
        """An episode is fetched from its process only when its topology has changed."""
        marks = self._inner.get_attr("topology_mark")
        if any(self._known.get(index, (None,))[0] != mark for index, mark in enumerate(marks)):
            self._known = dict(enumerate(zip(marks, map(skeleton_of, self._inner.get_attr("episode")), strict=True)))
        return [skeleton for _, skeleton in self._known.values()]


def to_pyg(envs: VectorEnv[Any, Any, Any], scaled: bool = False, reverse: bool = False) -> PygVector:
    """A vector that gives a PyTorch Geometric `Batch`, and whose `step` takes a module's output for it.

    Edges are built only when a topology changes, and batches share them, so do not write into them. Rewards, ends and
    `info` are the vector's own, and `to_batch(info["final_obs"])` gives the last graphs of the episodes that ended.
    `step` also takes the flat actions of `action_space`.

    Args:
        envs: From `gym.make_vec`. For an id for links, the batch has `x` and the conflicts as `edge_index`, and the
            action has a row for each row of `x`. For `NetworkControl-v0` it has the rows `link`, `node` and `queue`,
            and the action is a dict of `link` (links, 2) and `queue` (queues, 2). In `LocalControl-v0`, a link has 3.
        scaled: As for `to_data`.
        reverse: For those two ids: give every kind of edge a reverse, such as `("node", "rev_at", "queue")`, as
            `to_hetero` and `HGTConv` need. A radio link is then `at` both of its ends, and only wires have `from` and
            `to`.
    """
    if not isinstance(envs, VectorEnv) or isinstance(envs, PygVector):
        raise BpGymError(f"{envs!r:.60} is no plain vector. Give one such as gym.make_vec(id, 32).")
    return PygVector(envs, scaled, reverse)


def from_pyg(module: nn.Module, envs: Any) -> NeuralAgent:
    """An agent for networks of any size, which gets exactly the latency that the module gets in a vector of one.

    It has a copy of the module as it stands, in evaluation mode. `agent.save(path)` stores its weights and terms, and
    `load(path, model=module)` reads them back.

    Args:
        module: From a batch of `to_pyg` to its action.
        envs: What `to_pyg` gave, or the vector or environment inside it.
    """
    if not isinstance(module, nn.Module):
        raise BpGymError(f"{module!r:.60} is no torch.nn.Module. Give an object of one, or use from_padded.")
    terms, *steps = unwrap(envs)
    check_graphs(terms.interface)
    if names := [str(step) for own in steps for step in own]:
        raise BpGymError(f"The wrapper {names[0]} is tied to the padding. Do its work in the module, and leave it out.")
    while isinstance(envs, VectorWrapper) and not isinstance(envs, PygVector):
        envs = envs.env
    check_initialized(module)
    scaled, reverse = (envs.scaled, envs.reverse) if isinstance(envs, PygVector) else (False, False)
    return NeuralAgent(copy_independently(module), terms, scaled=scaled, reverse=reverse)
