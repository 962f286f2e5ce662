"""Policies side by side on one instance, as a picture or an animation."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bp_gym.agents.policy import episode_of
from bp_gym.envs.viewer import Panel, figure_of, picture
from bp_gym.errors import BpGymError, check_choice, check_whole
from bp_gym.evaluate.reports import figures
from bp_gym.evaluate.running.sweep import Entry
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.progress import progress_bar
from bp_gym.sim.controls import Controls
from bp_gym.sim.instance import Instance
from bp_gym.sim.network import Network

_MOST_PANELS = 4
_MOST_FRAMES = 200
_FRAME_MILLISECONDS = 250


def render(
    instance: Instance,
    entries: Sequence[Entry],
    path: Path,
    frames: int,
    slot: int | str | None = None,
    names: bool = False,
    weights: bool = False,
) -> None:
    """A picture after `slot` slots, or a GIF of `frames` pictures up to there. None is the end.

    `busiest` is the moment at which the policies together have the most packets queued.
    """
    check_choice("kind of picture", path.suffix.lower(), (*figures.SUFFIXES, ".gif"))
    check_whole("frames", frames, 1, _MOST_FRAMES)
    if not 1 <= len(entries) <= _MOST_PANELS:
        raise BpGymError(f"A picture holds 1 to {_MOST_PANELS} schemes and agents, not {len(entries)}.")
    if slot == "busiest":
        slot = 1 + int(sum(entry.policy.run(instance, record=True).backlog.sum(axis=1) for entry in entries).argmax())  # type: ignore[union-attr]
    last = instance.slots if slot is None else check_whole("slot", slot, 1, instance.slots)
    animated = path.suffix.lower() == ".gif"
    # Most happens early, while bursts drain, so frames are closer there.
    slots = np.unique(np.ceil(last * np.linspace(0, 1, frames + 1 if animated else 2)[1:] ** 2)).astype(int).tolist()
    moments = zip(*(_panels(instance, entry, slots, names, weights) for entry in entries), strict=True)
    if not animated:
        figures.write(figure_of(next(moments)), path, dpi=100)
        return
    images, buffer = [], io.BytesIO()
    with progress_bar("render", len(slots)) as advance:
        for panels in moments:
            images.append(Image.fromarray(picture(panels)))
            advance(1)
    images[0].save(buffer, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MILLISECONDS, loop=0)
    write_atomically(path, buffer.getvalue())


def _panels(instance: Instance, entry: Entry, slots: list[int], names: bool, weights: bool) -> Iterator[Panel]:
    simulation = entry.policy.start(instance)
    for slot in slots:
        while simulation.slot < slot:
            topology, present = simulation.topology, simulation.present
            entry.policy.advance(simulation, slot - simulation.slot)
        episode = episode_of(simulation)
        assert episode.decision
        # The links of the last slot that ran, to which the weights belong.
        shown = _weights(episode.decision.controls, topology.network) if weights else None
        title, predicted = entry.key, episode.predicted[present]
        yield Panel(episode.result, topology.network, present, title, predicted, shown, names=names or None)


def _weights(controls: Controls, network: Network) -> NDArray[np.float64] | None:
    """For a bias table alone, its largest step across each link, which is the least weight that would allow it."""
    if controls.bias is None or controls.weights is not None:
        return None if controls.weights is None else np.asarray(controls.weights, float)
    ends = np.asarray(controls.bias, float)[network.links]
    return np.abs(ends[:, 0] - ends[:, 1]).max(axis=1, initial=0)
