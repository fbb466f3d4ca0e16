"""Choosing the penalty and the degree from a few slices, by restricted maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import SLOPE_DEGREE, Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.screening.rounds import THRESHOLD
from geosph.core.screening.twins import first_of_twins, twin_distance
from geosph.core.screening.verdict import judge
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.core.systems.precision import Precision
from geosph.core.tuning.degrees import MAX_AUTO_DEGREE, Sample, degree_for_spacing, needed_degree, network_spacing
from geosph.core.tuning.likelihood import Likelihood, Mapper
from geosph.core.tuning.parameters import Family
from geosph.core.tuning.scoring import Scoring

REPORTS_IN_ALL = 5000
_UNTUNED_PENALTY = 0.01
# The bundled orography and land say nothing of a network that is narrower than this, in radians.
_NARROWEST = 30 / EARTH_RADIUS_KM
# Beyond this many stations the kernel is no matrix, and height would cost several fits.
_MOST_WITH_HEIGHT = 8000
# Height needs the closed form. Where a polynomial would do, it must lower the deviance by this much more.
_FOR_LOSING_HARMONICS = 4.0


@dataclass(frozen=True)
class Scope:
    """What the tuning may choose from. With no `degree`, it takes one from `lowest` to `highest`."""

    degree: int | None = None
    lowest: int = 0
    highest: int = MAX_AUTO_DEGREE
    closed_form: bool = False
    terrain: bool = True
    coast: bool = False
    centred: bool = False
    elevation: int | None = None  # the covariate that may enter the distance


class Candidates:
    """The families of penalties that suit the network of `samples`."""

    def __init__(self, samples: Sequence[Sample], scope: Scope) -> None:
        self._samples, self._scope = samples, scope
        self._fullest = max((network for network, _ in samples), key=len)
        points, self._spacing = unit_vectors(self._fullest.lat, self._fullest.lon), network_spacing(samples)
        self.twins, self._weight = twin_distance(points), float(np.median(self._fullest.weights))
        ceiling = max(scope.lowest, min(scope.highest, degree_for_spacing(self._spacing)))
        self.ceiling = ceiling if scope.degree is None else scope.degree
        self._radius = max(float(np.sqrt(points.var(axis=0).sum())), self._spacing / 2, 1e-7)
        self._wind = self._fullest.north is not None

    def untuned(self) -> Smoothing:
        scope, nu = self._scope, 2.0 if self._wind else 1.5
        shape: dict[str, Any] = {"kappa": 1 / self._radius, "nu": nu, "closed_form": True} if scope.closed_form else {}
        untuned = Smoothing(
            penalty=_UNTUNED_PENALTY * self._weight, degree=self.ceiling, centred=scope.centred, **shape
        )
        return untuned.for_wind() if self._wind else untuned

    def families(self, samples: Sequence[Sample] | None = None) -> list[tuple[Family, float]]:
        """Each with what it must gain in deviance: the usual one, and perhaps one with height."""
        scope, wide = self._scope, self._radius > _NARROWEST
        candidate = Smoothing(
            penalty=1,
            zonal=1,
            terrain=float(scope.terrain and wide),
            slopes=unit_slopes(samples or self._samples),
            degree=self.ceiling,
            coast=float(scope.coast and wide and self.ceiling >= 2 * SLOPE_DEGREE),
            closed_form=scope.closed_form,
            centred=scope.centred,
            divergent=(1, 4, 2) if self._wind else None,
        )
        family = Family(candidate, self.ceiling, min(self._spacing, 1), self._radius, self._weight)
        if scope.elevation is None or scope.degree is not None or len(self._fullest) > _MOST_WITH_HEIGHT:
            return [(family, 0)]
        with_height = replace(candidate, closed_form=True, slopes=(), coast=0.0, height=(scope.elevation, 1.0))
        return [(family, 0), (replace(family, candidate=with_height), _FOR_LOSING_HARMONICS * (not scope.closed_form))]

    def finished(self, smoothing: Smoothing) -> Smoothing:
        """With the distance of twins, and the least degree that it needs."""
        smoothing = replace(smoothing, twin_km=float(f"{self.twins * EARTH_RADIUS_KM:.2g}"))
        if self._scope.degree is not None or smoothing.closed_form:
            return smoothing
        return replace(smoothing, degree=max(self._scope.lowest, needed_degree(smoothing, self.ceiling, self._weight)))


def tune(samples: Sequence[Sample], scope: Scope, *, reject: bool = True, mapper: Mapper = map) -> Smoothing:
    """The penalty for slices such as `samples`.

    Tuning treats every station as noisy, so it does not depend on the exact set. With `reject`, it is
    repeated without the gross errors that the first result finds. `mapper` may run work in parallel.
    """
    search = Candidates(samples, scope)
    samples = [sample for sample in (_one_per_place(s, search.twins) for s in samples) if _is_informative(sample)]
    if not samples or not search.ceiling:
        return search.untuned()
    (family, _), *rivals = search.families(samples)
    scoring, kept = _most_likely(samples, family, reject, mapper)
    for other, price in rivals:
        rival, flat = Scoring(other, mapper), kernel_for(replace(other.candidate, height=None), search.ceiling)
        rival.run(_likelihood(samples, features_of(samples, flat), kept, mapper), tolerance=1.0)
        if rival.deviance < scoring.deviance - price:
            scoring, family = rival, other
    # Four digits hide the rounding differences between one BLAS setting and another.
    return search.finished(family.smoothing(scoring.logs, digits=4))


def unit_slopes(samples: Sequence[Sample]) -> tuple[tuple[float, float], ...]:
    """For each covariate, its middle, and the variance of a slope whose effect has a variance of 1."""
    covariates = np.concatenate([network.covariates for network, _ in samples])
    return tuple(zip(np.median(covariates, axis=0).tolist(), (covariates.var(axis=0) ** -1).tolist(), strict=True))


def _likelihood(
    samples: Sequence[Sample], features: Sequence[Features], kept: Sequence[Array], mapper: Mapper
) -> Likelihood:
    slices = zip(features, samples, kept, strict=True)
    return Likelihood(
        [(f[keep], network[keep], values[keep]) for f, (network, values), keep in slices], REPORTS_IN_ALL, mapper
    )


def _most_likely(
    samples: Sequence[Sample], family: Family, reject: bool, mapper: Mapper
) -> tuple[Scoring, list[Array]]:
    """With the reports of each sample that are no gross errors."""
    scoring, features = Scoring(family, mapper), features_of(samples, family.kernel)

    def screened(i: int) -> Array:
        network, values = samples[i]
        scaled = family.kernel.scaled(features[i], smoothing)
        precision = Precision(kernel_for(smoothing, family.degree), scaled, smoothing.penalty / network.weights)
        keep = ~judge(precision, scaled.points, values, network.elevation, THRESHOLD).gross
        return keep if np.ptp(values[keep]) > 0 else np.ones(len(values), bool)

    kept = list(mapper(_without_spikes, samples)) if reject else [np.ones(len(values), bool) for _, values in samples]
    scoring.run(_likelihood(samples, features, kept, mapper), tolerance=3.0 if reject else 0.5)
    if reject:
        smoothing = family.smoothing(scoring.logs)
        kept = list(mapper(screened, range(len(samples))))
        scoring.run(_likelihood(samples, features, kept, mapper), tolerance=0.5)
    scoring.prune()
    return scoring, kept


def features_of(samples: Sequence[Sample], kernel: Kernel) -> list[Features]:
    """From one transform for all slices."""
    networks = [network for network, _ in samples]
    if kernel.smoothing.divergent:
        return [kernel.station_features(network) for network in networks]
    lat, lon, covariates = (
        np.concatenate([getattr(n, name) for n in networks]) for name in ("lat", "lon", "covariates")
    )
    together = kernel.features(Places(lat, lon), covariates, np.vstack([kernel.drift(n) for n in networks]))
    ends = np.cumsum([len(network) for network in networks])
    return [together[end - len(network) : end] for end, network in zip(ends, networks, strict=True)]


def _one_per_place(sample: Sample, distance: float) -> Sample:
    network, values = sample
    keep = first_of_twins(network.keys, distance)
    return network[keep], values[keep]


def _is_informative(sample: Sample) -> bool:
    network, values = sample
    if len(values) < 10 or np.ptp(values) == 0:
        return False
    trend = network.drift(network.covariates)
    return bool(np.linalg.matrix_rank(trend, rtol=1e-8) == trend.shape[1])


def _without_spikes(sample: Sample) -> Array:
    """A mask without what is absurd beside its neighbours, so that the first tuning does not explain it as noise."""
    network, values = sample
    if len(network) < 30:
        return np.ones(len(values), bool)
    around = KDTree(network.keys).query(network.keys, k=min(25, len(network) // 2))[1][:, 1:]
    jump = np.abs(values - np.median(values[around[:, :6]], axis=1))
    keep = jump <= 10 * np.maximum(np.quantile(jump, 0.7), np.median(jump[around], axis=1))
    return keep if keep.mean() > 0.9 and np.ptp(values[keep]) > 0 else np.ones(len(values), bool)
