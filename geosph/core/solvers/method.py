"""One entry to both solvers, with the rules for exact stations and for slices that cannot be fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import Smoothing, for_set
from geosph.core.harmonics.basis import Y00
from geosph.core.memory import require_memory
from geosph.core.network import FAILED, Fits, Network, Status
from geosph.core.screening.rounds import THRESHOLD
from geosph.core.sites import ScalarSites, Sites, VectorSites
from geosph.core.slices import missed
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import SAME_PLACE, Array, chord_to_angle, place_labels
from geosph.errors import GeosphError

EXACT_TOLERANCE = 1e-8
# Two exact stations at an angle below this over the degree make the field overshoot their difference severalfold.
TOO_CLOSE = 0.5


class Solver(Protocol):
    """What the slices of one network share. `sizes` are as `Fits.blank` takes them."""

    network: Network
    has_constant: bool
    fewest: int

    @property
    def sizes(self) -> tuple[int, int] | None: ...

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, site) values, with NaN for gaps. `exact` marks only values that are there."""
        ...


@dataclass(frozen=True)
class Method:
    """How a slice is screened and solved. No smoothing means the paper's operator, and `in_stations` the station form.

    A `spiky` variable, such as rain, is not screened against its neighbours. Only what is absurd is rejected, and
    nothing up to `believable`. A `wind` has two polynomials end to end.
    """

    degree: int
    smoothing: Smoothing | None
    reject: bool = False
    in_stations: bool = False
    spiky: bool = False
    wind: bool = False
    threshold: float = THRESHOLD  # for gross errors, in standard deviations
    believable: float | None = None

    @property
    def kernel(self) -> Kernel:
        assert self.smoothing
        return kernel_for(self.smoothing, self.degree)

    @property
    def site_kind(self) -> type[Sites]:
        return VectorSites if self.wind else ScalarSites

    @property
    def components(self) -> int:
        return self.site_kind.components

    @property
    def closed_form(self) -> bool:
        return bool(self.smoothing and self.smoothing.closed_form)

    @property
    def rejection_threshold(self) -> float | None:
        """None where no report is judged by its neighbours."""
        return self.threshold if self.reject and not self.spiky else None

    @property
    def twin_km(self) -> float:
        return self.smoothing.twin_km if self.smoothing else 0.0

    @property
    def slope_degree(self) -> int:
        return self.smoothing.slope_degree(self.degree) if self.smoothing else 0

    @property
    def sizes(self) -> tuple[int, int] | None:
        """The numbers of coefficients of p and of b, if a fit holds polynomials."""
        if self.in_stations:
            return None
        return self.components * (self.degree + 1) ** 2, (self.slope_degree + 1) ** 2

    @property
    def sets(self) -> int:
        """How many covariances its slices choose from."""
        return self.smoothing.sample.sets if self.smoothing and self.smoothing.sample else 1

    def for_set(self, number: int) -> "Method":
        return replace(self, smoothing=for_set(self.smoothing, number)) if self.smoothing else self

    def for_stations(self, count: int) -> "Method":
        """In whichever form takes fewer numbers."""
        fewer = self.smoothing is not None and (self.wind or count < (self.degree + 1) ** 2 / 2)
        return replace(self, in_stations=self.closed_form or fewer)

    def fewest_reports(self, covariates: int) -> int:
        if self.smoothing:
            return covariates + 4 * self.components
        harmonics = (self.degree + 1) ** 2 - self.wind  # a wind has none of degree 0
        return covariates + harmonics * self.components

    def work_bytes(self, reports: int) -> float:
        """Roughly the most that solving a block of slices allocates."""
        if self.smoothing is None:
            return 16.0 * (self.degree + 1) ** 4 + 100 * reports
        if reports <= DENSE_STATIONS:
            return 12.0 * reports**2 + 8000 * reports
        of_transforms = 0 if self.closed_form else 2 * self.degree**3
        return of_transforms + 8000.0 * reports

    def solver(self, network: Network) -> PenalisedSolver | UnpenalisedSolver:
        if self.smoothing is None:
            return UnpenalisedSolver(network, self.degree)
        require_memory(self.work_bytes(len(network)), f"A fit to {len(network):,} stations", "Thin the network.")
        return PenalisedSolver(network, self.kernel, threshold=self.rejection_threshold, in_stations=self.in_stations)


def check_exact_count(count: int, degree: int, where: str = "") -> None:
    if count > (degree + 1) ** 2:
        raise GeosphError(
            f"There are {count:,} exact stations{where}, "
            f"more than the {(degree + 1) ** 2:,} coefficients of degree {degree}. "
            f"Mark fewer as exact, or raise the degree to at least {int(np.ceil(np.sqrt(count))) - 1}."
        )
    require_memory(32.0 * count**2, f"Matching {count:,} exact stations", "Mark fewer as exact.")


def merge_coincident(keys: Array, values: Array, exact: Array, ids: Array, label: Callable[[int], str]) -> Array:
    """`exact` with one station for each place. `ids` and `label` name things in the error if values differ."""
    marked = np.flatnonzero(exact.any(axis=0))
    places = place_labels(keys[marked])
    exact = exact.copy()
    for place in np.flatnonzero(np.bincount(places) > 1):
        twins = marked[places == place]
        leader = twins[exact[:, twins].argmax(axis=1)]
        lead = values[np.arange(len(values)), leader][:, None]
        differs = exact[:, twins] & ~np.isclose(values[:, twins], lead, rtol=1e-14, atol=0)
        if differs.any():
            i, j = np.argwhere(differs)[0]
            raise GeosphError(
                f"Exact stations {str(ids[leader[i]])!r} and {str(ids[twins[j]])!r} are at the same place but report "
                f"{lead[i, 0]:.7g} and {values[i, twins[j]]:.7g}{label(i)}. No field can match both: "
                "mark only one of them as exact."
            )
        exact[:, twins] &= twins == leader[:, None]
    return exact


def close_pairs(points: Array, degree: int) -> list[tuple[int, int, float]]:
    """Distinct places too close to be exact together at this degree, with their angle, closest first."""
    pairs = KDTree(points).query_pairs(TOO_CLOSE / max(degree, 1), output_type="ndarray")
    angles = chord_to_angle(np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1))
    return [
        (int(pairs[k, 0]), int(pairs[k, 1]), float(angles[k])) for k in np.argsort(angles) if angles[k] > SAME_PLACE
    ]


def _typical(values: Array) -> float:
    """The median of up to a hundred of the values."""
    seen = values[np.isfinite(values)]
    sample = np.sort(seen[:: 1 + len(seen) // 100])
    return sample[len(sample) // 2]


def solve_slices(solver: Solver, values: Array, exact: Array | None = None) -> Fits:
    """Fit (slice, site) values, with NaN for gaps. `exact` marks values that are there, one for each place."""
    fits = Fits.blank(values.shape, solver.network.covariates.shape[1], solver.sizes)
    slices = np.flatnonzero(np.isfinite(values).sum(axis=1) >= solver.fewest)
    if not len(slices):
        return fits
    values = values[slices]
    exact = np.zeros(values.shape, bool) if exact is None else exact[slices]
    # About a typical value, 101,325 Pa cost no digits and a constant field is exactly constant.
    level = np.array([_typical(row) * solver.has_constant for row in values])[:, None]
    values -= level
    try:
        solved = solver.solve(values, exact)
    except np.linalg.LinAlgError:
        raise GeosphError(
            "The smoothing is so slight, or the weights so uneven, that the fit is singular to rounding. Use a larger "
            "smoothing, 'auto', or 0 with a degree that the network can carry."
        ) from None

    values[solved.rejected] = np.nan
    is_inexact = missed(solved.fitted, values, exact, EXACT_TOLERANCE)
    solved.status[(solved.status == Status.OK) & is_inexact] = Status.INEXACT
    solved.coefficients[:, :1] += level / Y00
    solved.trend[:, :1] += level
    solved.fitted += level
    failed = np.isin(solved.status, FAILED)
    for result in (solved.coefficients, solved.slopes, solved.trend, solved.fitted, solved.noise_std):
        result[failed] = np.nan
    solved.alpha[failed] = 0
    if len(slices) == len(fits.status):
        return solved
    fits.put(slices, solved)
    return fits
