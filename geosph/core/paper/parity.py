"""The paper's split by parity: on antipodal nodes, the even and the odd degrees are two problems of half the size."""

import numpy as np

from geosph.core.harmonics.basis import degrees_and_orders, harmonic_rows
from geosph.core.network import Network
from geosph.core.nodes import antipodal_pairs
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem, Solved
from geosph.core.systems.columns import HeldColumns
from geosph.core.systems.grams import Gram

# The halves are held as matrices, with at most this many numbers in all.
_MOST_ENTRIES = 2**26


class ParitySolver(UnpenalisedSolver):
    """Each of the nodes `first` lies opposite to its entry in `second`."""

    def __init__(self, network: Network, degree: int, first: Array, second: Array) -> None:
        super().__init__(network, degree)
        self._first = first
        self._second = second
        self._is_odd = degrees_and_orders(degree)[0] % 2 == 1
        rows = harmonic_rows(network.lat[first], network.lon[first], degree)
        self._even = CoefficientSystem(Gram(HeldColumns(rows[~self._is_odd]), network.weights[first]))
        self._odd = CoefficientSystem(Gram(HeldColumns(rows[self._is_odd]), network.weights[first]))

    @classmethod
    def instead_of(cls, general: UnpenalisedSolver) -> "ParitySolver | None":
        """If the nodes and their weights come in antipodal pairs, and are no design."""
        network = general.network
        if not general.degree or general.is_design or len(network) * general.fewest >= _MOST_ENTRIES:
            return None
        # Pairs must be opposite to rounding, or the halves would solve a slightly different problem.
        pairs = antipodal_pairs(network.lat, network.lon, tolerance=1e-14)
        if not pairs or (network.weights[pairs[0]] != network.weights[pairs[1]]).any():
            return None
        return cls(network, general.degree, *pairs)

    @property
    def condition(self) -> float:
        return max(self._even.condition, self._odd.condition)

    def solve_system(self, values: Array, exact: Array) -> Solved:
        """Slices whose gaps or exact nodes break the symmetry take the whole problem."""
        kinds = np.isnan(values) + 2 * exact
        is_symmetric = (kinds[:, self._first] == kinds[:, self._second]).all(axis=1)
        result = Solved(np.empty((len(values), self.fewest)), np.empty(values.shape), np.empty(len(values)))
        if len(slices := np.flatnonzero(is_symmetric)):
            result.put(slices, self._by_halves(values[slices], exact[slices]))
        if len(slices := np.flatnonzero(~is_symmetric)):
            result.put(slices, self.system.solve(values[slices], exact[slices]))
        return result

    def _by_halves(self, values: Array, exact: Array) -> Solved:
        here = values[:, self._first]
        opposite = values[:, self._second]
        even = self._even.solve((here + opposite) / 2, exact[:, self._first])
        odd = self._odd.solve((here - opposite) / 2, exact[:, self._first])
        unknowns = np.empty((len(values), self.fewest))
        unknowns[:, ~self._is_odd] = even.unknowns
        unknowns[:, self._is_odd] = odd.unknowns
        fitted = np.empty(values.shape)
        fitted[:, self._first] = even.fitted + odd.fitted
        fitted[:, self._second] = even.fitted - odd.fitted
        return Solved(unknowns, fitted, np.maximum(even.condition, odd.condition))
