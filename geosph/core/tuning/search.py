"""Choosing the penalty and the degree from a few slices, by restricted maximum likelihood."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from geosph.core.covariance import prior
from geosph.core.covariance.angle_tables import angle_table, table_size
from geosph.core.covariance.kernel import Expansion, Kernel
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.screening.by_patches import screen_by_patches
from geosph.core.sphere import SAME_PLACE, Array, typical_spacing, unit_vectors
from geosph.core.systems.patches import reach, split
from geosph.core.tuning.likelihood import SliceLikelihood

Sample = tuple[Network, Array]
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

DEGREES = (30, 45, 60, 90, 120, 180, 240, 300, 360, 480, 600, 720)
MAX_AUTO_DEGREE = DEGREES[-1]
_STATIONS_IN_ALL = 5000
_STATIONS_A_SLICE = 12_000
_UNTUNED_PENALTY = 0.01
# An optional term stays only if it lowers −2 log likelihood by this much.
_EVIDENCE = 8.0


def degree_for_spacing(spacing: float) -> int:
    """The first degree whose half wavelength is well below the distance between neighbouring stations."""
    return next((degree for degree in DEGREES if degree >= max(60, 1.15 * np.pi / spacing)), MAX_AUTO_DEGREE)


def degree_for_exact(points: Array) -> int:
    """A degree that leaves room to spare between the exact stations, as far as a moderate one can."""
    if len(points) < 2:
        return 0
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    wanted = max(2 * np.sqrt(len(points)), min(360, 3 / gaps.min(where=gaps > SAME_PLACE, initial=2)))
    return next((degree for degree in DEGREES if degree >= wanted), MAX_AUTO_DEGREE)


def network_spacing(samples: Sequence[Sample]) -> float:
    return float(np.median([typical_spacing(unit_vectors(network.lat, network.lon)) for network, _ in samples]))


def _thinned(sample: Sample) -> Sample:
    """At most about _STATIONS_A_SLICE stations: the far-flung ones, and whole clusters of the rest."""
    network, values = sample
    if len(network) <= _STATIONS_A_SLICE:
        return sample
    points = unit_vectors(network.lat, network.lon)
    clusters = split(points, 400)
    step = -(-len(network) // (_STATIONS_A_SLICE - 2000))
    keep = np.union1d(np.argsort(-reach(points), kind="stable")[:2000], np.concatenate(clusters[::step]))
    return network[keep], values[keep]


def _without_spikes(sample: Sample) -> Sample:
    """Drop what is absurd beside its neighbours, so that the first tuning does not explain it as noise."""
    network, values = sample
    if len(network) < 30:
        return sample
    points = unit_vectors(network.lat, network.lon)
    around = KDTree(points).query(points, k=25)[1][:, 1:]
    jump = np.abs(values - np.median(values[around[:, :6]], axis=1))
    keep = jump <= 10 * np.maximum(np.quantile(jump, 0.7), np.median(jump[around], axis=1))
    return (network[keep], values[keep]) if keep.mean() > 0.9 and np.ptp(values[keep]) > 0 else sample


class _Search:
    """The parameters are log κ, ν, and the logarithms of the noise and of each component's variance.

    The noise, terrain and slopes are measured against the variance at scales near the station spacing,
    which the data pin down whatever κ and ν are. That keeps the search well scaled.
    """

    def __init__(self, samples: Sequence[Sample], degree: int, spacing: float, terrain: bool, mapper: Mapper) -> None:
        self.degree, self._mapper = degree, mapper
        self._fine = int(np.clip(0.08 * np.pi / spacing, 1, max(1, degree // 4)))
        covariates = np.concatenate([network.covariates for network, _ in samples])
        self._centres, self._spreads = np.median(covariates, axis=0), covariates.std(axis=0)
        self._weight = float(np.median(np.concatenate([network.weights for network, _ in samples])))
        self._active = np.r_[True, terrain, np.ones(covariates.shape[1], bool)]
        self._start = np.r_[1.5, 2.0, -1.5, 1.5, -1.0, np.full(covariates.shape[1], -3.0)]
        self.parameters = self._start.copy()

    def _model(self, parameters: Array) -> tuple[Array, Array]:
        """Variances by degree, and those of the noise and the components."""
        variances = prior.isotropic_variances(np.exp(parameters[0]), parameters[1])
        scales = np.full(len(parameters) - 2, variances[self._fine : self.degree + 1].sum())
        scales[1] = 1
        amplitudes = scales * np.exp(parameters[2:]) * np.r_[self._weight, self._active]
        amplitudes[0] += 1e-9 * self._weight * (1 + amplitudes[1])  # keeps noise-free data solvable
        return variances[: self.degree + 1], amplitudes

    def _deviance(self, parameters: Array) -> tuple[float, Array]:
        size = table_size(self.degree)
        variances, amplitudes = self._model(parameters)
        table = angle_table(variances, size)
        terms = list(self._mapper(lambda likelihood: likelihood(table, amplitudes), self._likelihoods))
        value, by_table, by_amplitude = (sum(parts) for parts in zip(*terms, strict=True))
        gradient = np.empty(len(parameters))
        for i, step in enumerate(1e-5 * np.eye(len(parameters))):
            ahead, behind = self._model(parameters + step), self._model(parameters - step)
            gradient[i] = by_amplitude @ (ahead[1] - behind[1]) / 2e-5
            if i < 2:
                gradient[i] += np.vdot(by_table, angle_table((ahead[0] - behind[0]) / 2e-5, size))
        # A weak prior decides what a small or regional network cannot see.
        stiffness = np.r_[1.5, 1.0, 0.05, 0.2, np.full(len(parameters) - 4, 0.01)]
        offset = parameters - self._start
        return value + stiffness @ offset**2, gradient + 2 * stiffness * offset

    def run(self, samples: Sequence[Sample], tolerance: float) -> None:
        budget = _STATIONS_IN_ALL // len(samples)
        self._likelihoods = list(
            self._mapper(
                lambda s: SliceLikelihood(s[0], s[1], self.degree, budget, self._centres, self._spreads), samples
            )
        )
        scale = np.sqrt(sum(likelihood.freedom for likelihood in self._likelihoods)) * 5

        def objective(parameters: Array) -> tuple[float, Array]:
            try:
                value, gradient = self._deviance(parameters)
            except np.linalg.LinAlgError:
                return 1e6, np.zeros(len(parameters))
            return value / scale, gradient / scale

        def settled(intermediate_result: Any) -> None:
            history.append(intermediate_result.fun * scale)
            if len(history) > 3 and history[-4] - history[-1] < tolerance:
                raise StopIteration

        history: list[float] = []
        bounds = [(-1.0, 5.5), (1.1, 6.0), (-16.0, 8.0), (-8.0, 9.0)] + [(-12.0, 10.0)] * (len(self.parameters) - 4)
        options: Any = {"maxfun": 60, "ftol": 0, "gtol": 0.05 / scale}
        result = minimize(
            objective, self.parameters, jac=True, method="L-BFGS-B", bounds=bounds, callback=settled, options=options
        )
        self.parameters = result.x

    def prune(self) -> None:
        """Drop the terrain term and each varying slope unless the data call for it."""
        best = self._deviance(self.parameters)[0]
        for i in np.flatnonzero(self._active)[1:]:
            self._active[i] = False
            without = self._deviance(self.parameters)[0]
            if without > best + _EVIDENCE:
                self._active[i] = True
            else:
                best = without

    def smoothing(self) -> Smoothing:
        def rounded(value: float) -> float:
            # Four digits hide the rounding differences between one BLAS setting and another.
            return float(f"{value:.4g}")

        penalty, zonal, terrain, *slopes = self._model(self.parameters)[1]
        varying = zip(self._centres, [rounded(slope) for slope in slopes] / self._spreads**2, strict=True)
        return Smoothing(
            penalty=rounded(penalty / self._weight) * self._weight,
            kappa=rounded(np.exp(self.parameters[0])),
            nu=rounded(self.parameters[1]),
            zonal=rounded(zonal),
            terrain=rounded(terrain),
            slopes=tuple((float(centre), float(variance)) for centre, variance in varying) if any(slopes) else (),
            degree=self.degree,
        )


def needed_degree(smoothing: Smoothing, ceiling: int, weight: float = 1.0) -> int:
    """The lowest degree that leaves out only a small share of the noise variance."""
    lowest = min(ceiling, prior.TERRAIN_DEGREE) if smoothing.terrain else 0
    left_out = np.cumsum(prior.isotropic_variances(smoothing.kappa, smoothing.nu)[ceiling::-1])[::-1]
    enough = (
        degree
        for degree in DEGREES
        if lowest <= degree < ceiling and left_out[degree + 1] < 0.03 * smoothing.penalty / weight
    )
    return next(enough, ceiling)


def tune(
    samples: Sequence[Sample],
    degree: int | None,
    *,
    degrees: tuple[int, int] = (0, MAX_AUTO_DEGREE),
    reject: bool = True,
    terrain: bool = True,
    mapper: Mapper = map,
) -> Smoothing:
    """The penalty for slices such as `samples`, and if no degree is given, one in the range `degrees`.

    Tuning treats every station as noisy, so it does not depend on the exact set. With `reject`, it is
    repeated without the gross errors that the first result finds. `mapper` may run slices in parallel.
    """
    spacing = network_spacing(samples) if samples else np.pi
    ceiling = max(degrees[0], min(degrees[1], degree_for_spacing(spacing))) if degree is None else degree
    weight = float(np.median(samples[0][0].weights)) if samples else 1.0
    samples = [_thinned(sample) for sample in samples if len(sample[1]) >= 10 and np.ptp(sample[1]) > 0]
    samples = [
        s for s in samples if np.linalg.matrix_rank(s[0].trend(s[0].covariates), rtol=1e-8) > s[0].covariates.shape[1]
    ]
    if not samples or not ceiling:
        return Smoothing(penalty=_UNTUNED_PENALTY * weight, degree=ceiling)

    search = _Search(samples, ceiling, spacing, terrain, mapper)
    search.run(list(mapper(_without_spikes, samples)) if reject else samples, tolerance=3.0 if reject else 0.3)
    if reject:
        kernel = Kernel(search.smoothing(), ceiling)

        def screened(sample: Sample) -> Sample:
            network, values = sample
            features, noise = Expansion(kernel, network).features, kernel.smoothing.penalty / network.weights
            gross = screen_by_patches(kernel, features, noise, values - np.median(values), network.elevation, True)[0]
            keep = np.delete(np.arange(len(values)), gross)
            return (network[keep], values[keep]) if np.ptp(values[keep]) > 0 else sample

        search.run(list(mapper(screened, samples)), tolerance=0.5)
    search.prune()
    smoothing = search.smoothing()
    return replace(
        smoothing, degree=max(degrees[0], needed_degree(smoothing, ceiling, weight)) if degree is None else degree
    )
