"""The paper's operator for many slices on one network."""

from copy import copy

import numpy as np

from geosph.caching import cached_property
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.designs import is_design
from geosph.core.harmonics.vectors import from_wind_rows, wind_rows
from geosph.core.memory import require_memory
from geosph.core.network import Fits, Network, Status
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem, Solved
from geosph.core.systems.columns import Columns, HeldColumns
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
    """What the slices of one network share."""

    def __init__(self, network: Network, degree: int) -> None:
        self.network = network
        self.degree = degree
        self.has_constant = network.sites.components == 1  # a wind has no harmonic of degree 0
        self.sizes = (network.sites.components * (degree + 1) ** 2, 1)
        self.fewest = self.sizes[0] + (network.covariates.shape[1] if self.has_constant else -2)
        require_room(len(network), degree, network.covariates.shape[1])

    @cached_property
    def is_design(self) -> bool:
        network = self.network
        is_plain = self.has_constant and not network.covariates.size and np.ptp(network.weights) == 0
        return bool(is_plain and is_design(network.lat, network.lon, 2 * self.degree))

    @cached_property
    def system(self) -> CoefficientSystem:
        network = self.network
        if not self.has_constant:
            what = f"An unsmoothed wind at degree {self.degree}"
            require_memory(40.0 * self.fewest * len(network), what, "Lower it.")
            rows = wind_rows(network.lat, network.lon, network.sites.component == 1, self.degree)
            return CoefficientSystem(Gram(HeldColumns(rows), network.weights))
        columns = Columns(network.lat, network.lon, self.degree, network.drift(network.covariates)[:, 1:] * Y00)
        if self.is_design:
            return CoefficientSystem(ScaledGram(columns, network.weights))
        return CoefficientSystem(gram_of(columns, network.weights))

    @property
    def condition(self) -> float:
        return self.system.condition

    def for_many_gaps(self) -> "UnpenalisedSolver":
        """The same for a long series whose gaps differ from slice to slice."""
        other = copy(self)
        if len(self.network) <= _MOST_FOR_MANY_GAPS:
            other.system = self.system.for_many_gaps()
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
        """Fit (slice, site) values, with NaN for gaps. `exact` marks only values that are there."""
        solved = self.solve_system(values, exact)
        if self.has_constant:
            unknowns = solved.unknowns
        else:
            unknowns = from_wind_rows(solved.unknowns, self.degree)
        coefficients, slopes = np.split(unknowns, [self.sizes[0]], axis=1)
        trend = self.network.in_covariate_units(np.c_[np.zeros(len(values)), slopes * Y00])
        coefficients[:, 0] += trend[:, 0] / Y00
        freedom = np.isfinite(values).sum(axis=1) - self.fewest
        squares = np.nan_to_num((values - solved.fitted) ** 2, copy=False) @ self.network.weights

        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.sizes)
        fits.coefficients = coefficients
        fits.slopes = trend[:, 1:, None] / Y00
        fits.fitted = solved.fitted
        fits.condition = solved.condition
        fits.noise_std = np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))
        fits.status[:] = np.where(np.isinf(solved.condition), Status.RANK_DEFICIENT, Status.OK)
        return fits

    def solve_system(self, values: Array, exact: Array) -> Solved:
        return self.system.solve(values, exact)
