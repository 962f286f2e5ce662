"""`LocalControl-v0`: its view, its action and the environment."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.history import LOCAL_ROWS
from bp_gym.compiled.routes import new_routes
from bp_gym.envs.episode import Episode
from bp_gym.envs.link_control.view import TYPICAL_RIVALS, LinkObserver
from bp_gym.envs.links import log_16, usual_weights
from bp_gym.envs.local_control.features import CONSTANTS, LOCAL_FEATURES, LocalObserver
from bp_gym.envs.network_control.action import NetworkAction, NetworkDecoder
from bp_gym.envs.network_control.envs import NetworkControlEnv
from bp_gym.envs.network_control.view import TYPICAL_DEGREE, TYPICAL_INTERVAL, GraphOfRows
from bp_gym.envs.tables import Parts
from bp_gym.sim.controls import Controls
from bp_gym.sim.signalling import Signalling, units_of


@dataclass(frozen=True)
class LocalView(GraphOfRows):
    """The rows of `LOCAL_FEATURES`."""

    columns, history_rows = LOCAL_FEATURES, LOCAL_ROWS

    def observer(self, episode: Episode, parts: Parts) -> LocalObserver:
        known, (count, nodes, commodities) = episode.known, episode.sizes
        links, rows, queues = self.tables(parts)
        links, rows, queues, units = links[:count], rows[:nodes], queues[:nodes], units_of(known.effective_rates)
        links["rate"], links["loss"] = (
            _bounded(known.effective_rates / units.rate),
            known.loss if len(known.loss) else 0,
        )
        links["conflict_degree"] = _bounded(np.diff(known.rivals.start) / TYPICAL_RIVALS)
        rows["degree"] = _bounded(np.diff(known.adjacency.start)[:nodes] / TYPICAL_DEGREE)
        queues["is_destination"][known.destinations, np.arange(commodities)] = 1
        for name, value in zip(CONSTANTS, _constants(episode), strict=True):
            links[name] = rows[name] = _bounded(value)
        self.finish(episode, parts, np.empty(0, np.float32))
        bias, distances = np.zeros((2, nodes * commodities))
        scratch = np.empty((5, count)), np.empty(len(bias), np.uint32)
        graph = known.links, known.adjacency, known.mean_rates, known.loss, known.buffer
        return LocalObserver(
            *(LinkObserver(links, *graph, bias, 1 / units.weight, *scratch), rows, queues, usual_weights(episode)),
            *(units.rate, episode.stepper.instance.arrivals, known.rivals),
            *(new_routes(known.adjacency, known.destinations), distances, np.empty(count)),
        )


@dataclass(frozen=True)
class LocalAction(NetworkAction):
    """Flat: weights, gains, thresholds, lifts and priorities. Or by rows: `link` (links, 3) and `queue` (queues, 2)."""

    sets = *NetworkAction.sets, "threshold"
    columns: ClassVar = NetworkAction.columns | {"link": ("weights", "gains", "thresholds")}

    def decoder(self, episode: Episode) -> NetworkDecoder:
        units, usual = units_of(episode.known.effective_rates), usual_weights(episode)
        return NetworkDecoder(usual, units.weight, episode.known.destinations, episode.padding, units.utility / 4)

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        rows, usual = super().encode(episode, controls), episode.kept(self.decoder, episode).usual_threshold
        wanted = np.zeros(episode.num_links) if controls.threshold is None else np.asarray(controls.threshold)
        if controls.priority is not None and (wanted > 0).any():  # their size matters too
            rows["queue"][:, 1] = np.broadcast_to(log_16(controls.priority), episode.sizes[1:]).ravel()
        return rows | {"link": np.column_stack([rows["link"], log_16(np.maximum(wanted / usual, 1 / 16))])}


class LocalControlEnv(NetworkControlEnv):
    """`NetworkControl-v0` for distributed agents. A row holds only what its own nodes have, measure or have heard.

    Observation: As for `NetworkControl-v0`, with the columns of `bp_gym.LOCAL_FEATURES`.
    Action: A flat `Box(-1, 1)`: a, b and t for each link, and then l and p for each queue. Let R be the highest rate
        that gets through, and U = 4 R × the mean rate. A link contends only if its utility is above U × 16^t ÷ 4. l
        adds sinh(5 l) × 4 R to a queue's bias. a, b and p are as for `NetworkControl-v0`.
    Reward: `smooth_waiting`, which sums to -latency ÷ 100.
    End: `terminated` after the last slot.

    By default, it acts every 10 slots, on the task `bidding`.
    """

    view_class, action = LocalView, LocalAction()

    def __init__(self, *, interval: int = 10, **options: Any) -> None:
        if options.get("scenario") is None and options.get("task") is None:
            options["task"] = "bidding"
        super().__init__(interval=interval, **options)


def _constants(episode: Episode) -> list[float]:
    """The values of `CONSTANTS`, each over a typical one. A cost rises as the signalling gets tighter."""
    rules = episode.stepper.instance.signalling or Signalling()
    intervals = episode.interval / TYPICAL_INTERVAL, (rules.beacons or 0) / TYPICAL_INTERVAL
    costs = [
        0 if given is None else usual / max(given, 1)
        for given, usual in ((rules.rounds, 3), (rules.budget, 100), (rules.limit, 30))
    ]
    return [*intervals, *costs, (rules.window or 0) / 32]


def _bounded(ratios: Any) -> Any:
    """`view.bounded`, for NumPy."""
    return 2 * np.sqrt(ratios) / (np.sqrt(ratios) + 1)
