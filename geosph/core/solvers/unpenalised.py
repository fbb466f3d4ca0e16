"""The paper's operator for many slices on one network, using any symmetry that the network has."""

from copy import copy

import numpy as np

from geosph.caching import cached_property
from geosph.core.harmonics.basis import Y00, degrees_and_orders
from geosph.core.harmonics.designs import is_design
from geosph.core.harmonics.vectors import from_wind_rows, wind_rows
from geosph.core.memory import require_memory
from geosph.core.network import Fits, Network, Status
from geosph.core.nodes import antipodal_pairs
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem, Solved
from geosph.core.systems.columns import Columns, HeldColumns, parity_columns
from geosph.core.systems.grams import Gram, ScaledGram, gram_of
from geosph.errors import GeosphError, warn

# cond(V) from which a fit to real data can swing far outside the data's range between stations.
SWINGING = 50.0
# Beyond so many stations, a matrix of all pairs takes too much memory.
_MOST_FOR_MANY_GAPS = 7000


def require_room(stations: int, degree: int, covariates: int) -> None:
    size = (degree + 1) ** 2 + covariates
    if size > stations:
        raise GeosphError(
            f"With smoothing=0, degree {degree} has {size:,} coefficients, more than the {stations:,} stations can "
            f"determine, so the network is rank-deficient. Use a degree below {int(np.sqrt(stations))}, "
            "or smoothing='auto'."
        )
    require_memory(
        24.0 * size**2 + 100 * stations,
        f"An unsmoothed fit at degree {degree}",
        "Lower the degree, or use smoothing='auto'.",
    )


def swing_message(condition: float, degree: int) -> str:
    return (
        f"With smoothing=0, degree {degree} is ill-conditioned on this network (condition number about "
        f"{condition:.0e}): the field can swing wildly between stations. Lower the degree, or use smoothing='auto'."
    )


class UnpenalisedSolver:
    """What the slices of one network share. `structure=False` ignores antipodal pairs and designs."""

    def __init__(self, network: Network, degree: int, *, structure: bool = True) -> None:
        self.network, self.degree, self.has_constant = network, degree, network.north is None
        self.sizes = ((degree + 1) ** 2 * (1 if self.has_constant else 2), 1)
        self.fewest = self.sizes[0] + (network.covariates.shape[1] if self.has_constant else -2)
        require_room(len(network), degree, network.covariates.shape[1])
        plain = structure and self.has_constant and not network.covariates.size
        lat, lon, weights = network.lat, network.lon, network.weights
        self.is_design = bool(plain and np.ptp(weights) == 0 and is_design(lat, lon, 2 * degree))

        self.pairs = None
        if plain and degree and not self.is_design and len(network) * self.fewest < 2**26:
            # Pairs must be opposite to rounding, or the halves would solve a slightly different problem.
            pairs = antipodal_pairs(lat, lon, tolerance=1e-14)
            self.pairs = pairs if pairs and (weights[pairs[0]] == weights[pairs[1]]).all() else None
        if self.pairs:
            half, self._odd = self.pairs[0], degrees_and_orders(degree)[0] % 2 == 1
            self._halves = [
                CoefficientSystem(Gram(own, weights[half]))
                for own in parity_columns(lat[half], lon[half], degree, self._odd)
            ]
            self.condition = max(system.condition for system in self._halves)
        else:
            self.condition = self.system.condition

    @cached_property
    def system(self) -> CoefficientSystem:
        network = self.network
        if network.north is not None:
            require_memory(
                40.0 * self.fewest * len(network), f"An unsmoothed wind at degree {self.degree}", "Lower it."
            )
            rows = HeldColumns(wind_rows(network.lat, network.lon, network.north, self.degree))
            return CoefficientSystem(Gram(rows, network.weights))
        columns = Columns(network.lat, network.lon, self.degree, network.drift(network.covariates)[:, 1:] * Y00)
        return CoefficientSystem((ScaledGram if self.is_design else gram_of)(columns, network.weights))

    def for_many_gaps(self) -> "UnpenalisedSolver":
        """The same for a long series whose gaps differ from slice to slice, and so break any symmetry."""
        other = copy(self)
        other.pairs = None
        other.system = self.system.for_many_gaps() if len(self.network) <= _MOST_FOR_MANY_GAPS else self.system
        return other

    def require_full_rank(self) -> None:
        if np.isinf(self.condition):
            raise GeosphError(
                f"With smoothing=0, the {len(self.network):,} stations do not determine a polynomial of degree "
                f"{self.degree}: the network is rank-deficient, as when it leaves much of the sphere empty or lies "
                "along a few lines. Lower the degree, or use smoothing='auto'."
            )

    def warn_if_swinging(self) -> None:
        if self.condition > SWINGING:
            warn(swing_message(self.condition, self.degree))

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, station) values, with NaN for gaps. `exact` marks only values that are there."""
        solved = self._solve_by_parity(values, exact) if self.pairs else self.system.solve(values, exact)
        size = self.sizes[0]
        solved.unknowns = solved.unknowns if self.has_constant else from_wind_rows(solved.unknowns, self.degree)
        trend = self.network.in_covariate_units(np.c_[np.zeros(len(values)), solved.unknowns[:, size:] * Y00])
        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.sizes)
        fits.coefficients, fits.slopes = solved.unknowns[:, :size], trend[:, 1:, None] / Y00
        fits.coefficients[:, 0] += trend[:, 0] / Y00
        freedom = np.isfinite(values).sum(axis=1) - self.fewest
        squares = np.nan_to_num((values - solved.fitted) ** 2, copy=False) @ self.network.weights
        fits.fitted, fits.condition = solved.fitted, solved.condition
        fits.noise_std = np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))
        fits.status[:] = np.where(np.isinf(solved.condition), Status.RANK_DEFICIENT, Status.OK)
        return fits

    def _solve_by_parity(self, values: Array, exact: Array) -> Solved:
        """Even and odd parts on one point of each pair; the full problem for slices that break the symmetry."""
        assert self.pairs
        one, other = self.pairs
        missing = np.isnan(values)
        symmetric = ((missing[:, one] == missing[:, other]) & (exact[:, one] == exact[:, other])).all(axis=1)
        result = Solved(np.empty((len(values), self.fewest)), np.empty(values.shape), np.full(len(values), np.inf))
        if len(slices := np.flatnonzero(symmetric)):
            here, there, pinned = (
                values[np.ix_(slices, one)],
                values[np.ix_(slices, other)],
                exact[np.ix_(slices, one)],
            )
            even, odd = (
                self._halves[0].solve((here + there) / 2, pinned),
                self._halves[1].solve((here - there) / 2, pinned),
            )
            result.unknowns[np.ix_(slices, ~self._odd)], result.unknowns[np.ix_(slices, self._odd)] = (
                even.unknowns,
                odd.unknowns,
            )
            result.fitted[np.ix_(slices, one)], result.fitted[np.ix_(slices, other)] = (
                even.fitted + odd.fitted,
                even.fitted - odd.fitted,
            )
            result.condition[slices] = np.maximum(even.condition, odd.condition)
        if len(slices := np.flatnonzero(~symmetric)):
            result.put(slices, self.system.solve(values[slices], exact[slices]))
        return result
