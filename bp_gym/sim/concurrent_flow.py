"""The largest multiple of some demands that fits into a network's cliques.

All flows to one destination form a *commodity*. A *route* sends a whole commodity along one tree, and a linear
programme mixes the routes. So the programme has a row for each commodity, however many flows there are. It holds only
the routes and cliques that matter: cheaper routes and overfull cliques join it, and idle ones leave.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from bp_gym.compiled.paths import first_arcs
from bp_gym.errors import BpGymError, frozen
from bp_gym.sim.network import Network

Row = NDArray[np.float64]
_TOLERANCE = 1e-6  # a little above that of HiGHS
_MOST_WORK = 1_200_000_000  # steps of the searches for routes, and rows × entries of the programmes
_STEPS_OF_A_CALL = 10**6  # of the solver, however small the programme
_ROUNDS, _FIRST_CLIQUES, _NEW_CLIQUES = 12, 200, 50
_NEARLY_FULL = 0.9  # of the fullest clique
_PATIENCE = 3  # programmes in a row that may leave a route or a clique idle


class Bracket(NamedTuple):
    """A multiple that fits, and one that nothing can pass."""

    low: float
    high: float

    @property
    def is_closed(self) -> bool:
        return self.high <= self.low * (1 + _TOLERANCE)


class _Hops(NamedTuple):
    """Some routes, with an entry for each flow and each link on its way."""

    packets: Row
    route: NDArray[np.intp]
    link: NDArray[np.intp]


class ConcurrentFlow:
    """`ends` (flows, 2) has sources and destinations. `cliques` has the share of each that a packet on a link takes."""

    def __init__(self, network: Network, ends: NDArray[np.int32], demand: Row, cliques: sparse.csr_array) -> None:
        self._network, self._sources, self._demand, self._cliques = network, ends[:, 0], demand, cliques
        targets, self._commodity = np.unique(ends[:, 1], return_inverse=True)
        self._targets, self._by_link = frozen(targets), cliques.T.tocsr()
        self._airtime = self._by_link.max(axis=1).toarray().ravel()
        self._work, self._high, self._best_prices = 0, np.inf, np.empty(0)

    def solve(self) -> Bracket:
        """Close the bracket, or stop at the limit of work."""
        cliques, (routes, used) = self._cliques, self._balanced()
        owners, low = np.arange(routes.shape[0]) % len(self._targets), 1 / used.max()
        chosen = np.argsort(-used, kind="stable")[:_FIRST_CLIQUES]
        idle_routes, idle_cliques = np.zeros(len(owners)), np.zeros(len(chosen))
        while not Bracket(low, self._high).is_closed:
            usage = cliques[chosen] @ routes.T
            self._work += usage.nnz * (len(chosen) + len(self._targets)) + _STEPS_OF_A_CALL
            if self._work > _MOST_WORK:
                break
            prices = np.zeros(len(used))
            shares, prices[chosen] = _mix(usage * low, owners)  # at this scale, the solver's tolerances are relative
            used = cliques @ (shares @ routes)
            fullest, low = used[chosen].max(), max(low, 1 / used.max())
            hops = self._cheapest(prices)
            if Bracket(low, self._high).is_closed:
                break
            fresh, cheaper = self._cheaper(prices, hops, routes, owners)
            idle_routes = np.append((idle_routes + 1) * (shares == 0), np.zeros(len(cheaper)))
            routes, owners = sparse.vstack([routes, fresh], format="csr"), np.append(owners, cheaper)
            routes, owners, idle_routes = (part[idle_routes <= _PATIENCE] for part in (routes, owners, idle_routes))
            overfull = np.argsort(-used, kind="stable")[: min(_NEW_CLIQUES, np.count_nonzero(used > fullest))]
            idle_cliques = (idle_cliques + 1) * (used[chosen] < _NEARLY_FULL * fullest)
            chosen, idle_cliques = np.append(chosen, overfull), np.append(idle_cliques, np.zeros(len(overfull)))
            chosen, idle_cliques = chosen[idle_cliques <= _PATIENCE], idle_cliques[idle_cliques <= _PATIENCE]
        return Bracket(float(low), float(self._high))

    def _balanced(self) -> tuple[sparse.csr_array, Row]:
        """The routes that Frank and Wolfe's method tries as it prices full cliques ever higher, and their mean load."""
        used, found = np.zeros(self._cliques.shape[0]), []
        for k in range(_ROUNDS):
            prices = np.exp((3 + k / 2) * (used / (used.max() or 1) - 1))
            found.append(hops := self._cheapest(prices / prices.sum()))
            used += 2 / (k + 2) * (self._cliques @ np.bincount(hops.link, hops.packets, len(self._airtime)) - used)
            if self._work > _MOST_WORK:
                break
        return self._table(found), used

    def _cheaper(
        self, prices: Row, cheapest: _Hops, known: sparse.csr_array, owners: NDArray[np.intp]
    ) -> tuple[sparse.csr_array, NDArray[np.intp]]:
        """New routes that cost less at these prices than any known one does, and their commodities."""
        costs, paid = self._by_link @ prices, np.full(len(self._targets), np.inf)
        np.minimum.at(paid, owners, known @ costs)
        # The solver's prices jump between extremes. Those near the best so far find better routes (Wentges, 1997).
        near = [self._cheapest(self._best_prices + step * (prices - self._best_prices)) for step in (0.1, 0.5)]
        for hops in (*near, cheapest):
            routes = self._table([hops])
            if len(cheaper := np.flatnonzero(routes @ costs < paid - 1e-10 * paid.sum())):
                break
        return routes[cheaper], cheaper

    def _cheapest(self, prices: Row) -> _Hops:
        """The cheapest route of each commodity, at these prices of the cliques.

        By duality, any prices give a bound: their sum, over the cost of those routes. The lowest bound is kept.
        """
        costs, ends = self._by_link @ prices, self._network.links.reshape(-1)
        # Among free links, airtime decides. A weight that vanished in a sum would let a path go round.
        weights = costs + (costs.max() or 1) * np.maximum(1e-10 * self._airtime / self._airtime.max(), 1e-12)
        onward, hops = first_arcs(self._network.adjacency, weights, self._targets), []
        node, commodity, packets = self._sources, self._commodity, self._demand
        while (going := (arc := onward[node, commodity]) >= 0).any():
            arc, commodity, packets = arc[going], commodity[going], packets[going]
            hops.append((packets, commodity, arc >> 1))
            node = ends[arc ^ 1]
        packets, commodity, link = map(np.concatenate, zip(*hops, strict=True))
        if (cost := packets @ costs[link]) and prices.sum() / cost < self._high:
            self._high, self._best_prices = prices.sum() / cost, prices
        self._work += len(self._targets) * len(costs) + self._cliques.nnz
        return _Hops(packets, commodity, link)

    def _table(self, found: list[_Hops]) -> sparse.csr_array:
        """(routes, links): the packets of those routes, one after another."""
        count = len(self._targets)
        numbered = [hops._replace(route=hops.route + k * count) for k, hops in enumerate(found)]
        packets, *places = map(np.concatenate, zip(*numbered, strict=True))
        return sparse.csr_array((packets, tuple(places)), (len(found) * count, len(self._airtime)))


def _mix(usage: sparse.csr_array, owners: NDArray[np.intp]) -> tuple[Row, Row]:
    """From `usage` (cliques, routes): the shares of routes that keep the fullest clique lowest, and cliques' prices."""
    (cliques, routes), entries = usage.shape, usage.tocoo()
    places = np.append(np.arange(cliques), entries.row), np.append(np.zeros(cliques, int), 1 + entries.col)
    loads = sparse.coo_array((np.append(-np.ones(cliques), entries.data), places), (cliques, 1 + routes))
    whole = sparse.coo_array((np.ones(routes), (owners, 1 + np.arange(routes))))
    limits = loads, np.zeros(cliques), whole, np.ones(whole.shape[0])
    solution = linprog(np.append(1, np.zeros(routes)), *limits, method="highs", options={"presolve": False})
    if not solution.success:
        raise BpGymError(f"HiGHS found no capacity bound: {solution.message} Use rates that differ less in size.")
    return solution.x[1:], np.maximum(-solution.ineqlin.marginals, 0)
