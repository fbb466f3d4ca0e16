"""One entry to both solvers, with the rules for exact stations and for slices that cannot be fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import Y00
from geosph.core.memory import require_memory
from geosph.core.network import Fits, Network, Status
from geosph.core.screening.rounds import THRESHOLD
from geosph.core.slices import missed
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import SAME_PLACE, Array, chord_to_angle, place_labels
from geosph.errors import GeosphError

Solver = PenalisedSolver | UnpenalisedSolver

EXACT_TOLERANCE = 1e-8
# Two exact stations at an angle below this over the degree make the field overshoot their difference severalfold.
TOO_CLOSE = 0.5


@dataclass(frozen=True)
class Method:
    """How a slice is solved. No smoothing means the paper's operator, and `in_stations` the station form.

    A `spiky` variable, such as rain, is not screened against its neighbours. A `wind` has two polynomials end to end.
    """

    degree: int
    smoothing: Smoothing | None
    reject: bool = False
    in_stations: bool = False
    spiky: bool = False
    wind: bool = False
    threshold: float = THRESHOLD  # for gross errors, in standard deviations

    @property
    def kernel(self) -> Kernel:
        assert self.smoothing
        return kernel_for(self.smoothing, self.degree)

    @property
    def components(self) -> int:
        return 2 if self.wind else 1

    @property
    def closed_form(self) -> bool:
        return bool(self.smoothing and self.smoothing.closed_form)

    @property
    def sizes(self) -> tuple[int, int] | None:
        """The numbers of coefficients of p and of b, if a fit holds polynomials."""
        slope_degree = self.smoothing.slope_degree(self.degree) if self.smoothing else 0
        return None if self.in_stations else (self.components * (self.degree + 1) ** 2, (slope_degree + 1) ** 2)

    def for_stations(self, count: int) -> "Method":
        """In whichever form takes fewer numbers."""
        fewer = self.smoothing is not None and (self.wind or count < (self.degree + 1) ** 2 / 2)
        return replace(self, in_stations=self.closed_form or fewer)

    def fewest_reports(self, covariates: int) -> int:
        return covariates + self.components * (4 if self.smoothing else (self.degree + 1) ** 2 - self.wind)

    def work_bytes(self, reports: int) -> float:
        """Roughly the most that solving a block of slices allocates."""
        if self.smoothing is None:
            return 16.0 * (self.degree + 1) ** 4 + 100 * reports
        matrix = 12.0 * reports**2 if reports <= DENSE_STATIONS else 0 if self.closed_form else 2 * self.degree**3
        return matrix + 8000 * reports

    def solver(self, network: Network) -> Solver:
        if self.smoothing is None:
            return UnpenalisedSolver(network, self.degree)
        require_memory(self.work_bytes(len(network)), f"A fit to {len(network):,} stations", "Thin the network.")
        return PenalisedSolver(
            network,
            self.kernel,
            reject=self.reject and not self.spiky,
            in_stations=self.in_stations,
            threshold=self.threshold,
        )


def _too_little_smoothing() -> GeosphError:
    return GeosphError(
        "The smoothing is so slight, or the weights so uneven, that the fit is singular to rounding. Use a larger "
        "smoothing, 'auto', or 0 with a degree that the network can carry."
    )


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


def solve_slices(solver: Solver, values: Array, exact: Array) -> Fits:
    """Fit (slice, station) values, with NaN for gaps. `exact` marks values that are there, one for each place."""
    fits = Fits.blank(values.shape, solver.network.covariates.shape[1], solver.sizes)
    slices = np.flatnonzero(np.isfinite(values).sum(axis=1) >= solver.fewest)
    if not len(slices):
        return fits
    values, exact = values[slices], exact[slices]
    # About a typical value, 101,325 Pa cost no digits and a constant field is exactly constant.
    level = np.array([_typical(row) * solver.has_constant for row in values])[:, None]
    values -= level
    try:
        solved = solver.solve(values, exact)
    except np.linalg.LinAlgError:
        raise _too_little_smoothing() from None

    values[solved.rejected] = np.nan
    solved.status[(solved.status == Status.OK) & missed(solved.fitted, values, exact, EXACT_TOLERANCE)] = Status.INEXACT
    solved.coefficients[:, :1] += level / Y00
    solved.trend[:, :1] += level
    solved.fitted += level
    failed = solved.status == Status.RANK_DEFICIENT
    for result in (solved.coefficients, solved.slopes, solved.trend, solved.fitted, solved.noise_std):
        result[failed] = np.nan
    solved.alpha[failed] = 0
    if len(slices) == len(fits.status):
        return solved
    fits.put(slices, solved)
    return fits
