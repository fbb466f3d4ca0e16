"""Choosing the penalty and the degree from a few slices, by restricted maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from geosph.core.tuning.likelihood import Likelihood
from geosph.core.tuning.parameters import Family
from geosph.core.tuning.scoring import Mapper, Scoring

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


def tune(samples: Sequence[Sample], scope: Scope, *, reject: bool = True, mapper: Mapper = map) -> Smoothing:
    """The penalty for slices such as `samples`.

    Tuning treats every station as noisy, so it does not depend on the exact set. With `reject`, it is
    repeated without the gross errors that the first result finds. `mapper` may run work in parallel.
    """
    fullest = max((network for network, _ in samples), key=len)
    points, spacing = unit_vectors(fullest.lat, fullest.lon), network_spacing(samples)
    twins, weight = twin_distance(points), float(np.median(fullest.weights))
    ceiling = max(scope.lowest, min(scope.highest, degree_for_spacing(spacing)))
    ceiling = ceiling if scope.degree is None else scope.degree
    radius = max(float(np.sqrt(points.var(axis=0).sum())), spacing / 2, 1e-7)
    wind = fullest.north is not None
    samples = [sample for sample in (_one_per_place(s, twins) for s in samples) if _is_informative(sample)]
    if not samples or not ceiling:
        shape = {"kappa": 1 / radius, "nu": 2.0 if wind else 1.5, "closed_form": True} if scope.closed_form else {}
        untuned = Smoothing(penalty=_UNTUNED_PENALTY * weight, degree=ceiling, centred=scope.centred, **shape)  # type: ignore[arg-type]
        return untuned.for_wind() if wind else untuned

    wide = radius > _NARROWEST
    candidate = Smoothing(
        penalty=1,
        zonal=1,
        terrain=float(scope.terrain and wide),
        slopes=unit_slopes(samples),
        degree=ceiling,
        coast=float(scope.coast and wide and ceiling >= 2 * SLOPE_DEGREE),
        closed_form=scope.closed_form,
        centred=scope.centred,
        divergent=(1, 4, 2) if wind else None,
    )
    family = Family(candidate, ceiling, min(spacing, 1), radius, weight)
    scoring, kept = _most_likely(samples, family, reject, mapper)
    if scope.elevation is not None and scope.degree is None and len(fullest) <= _MOST_WITH_HEIGHT:
        flat = replace(candidate, closed_form=True, slopes=(), coast=0.0)
        with_height = replace(family, candidate=replace(flat, height=(scope.elevation, 1.0)))
        rival = Scoring(with_height, mapper)
        rival.run(_likelihood(samples, _features_of(samples, kernel_for(flat, ceiling)), kept), tolerance=1.0)
        if rival.deviance < scoring.deviance - _FOR_LOSING_HARMONICS * (not scope.closed_form):
            scoring, family = rival, with_height
    # Four digits hide the rounding differences between one BLAS setting and another.
    smoothing = replace(family.smoothing(scoring.logs, digits=4), twin_km=float(f"{twins * EARTH_RADIUS_KM:.2g}"))
    if scope.degree is not None or smoothing.closed_form:
        return smoothing
    return replace(smoothing, degree=max(scope.lowest, needed_degree(smoothing, ceiling, weight)))


def unit_slopes(samples: Sequence[Sample]) -> tuple[tuple[float, float], ...]:
    """For each covariate, its middle, and the variance of a slope whose effect has a variance of 1."""
    covariates = np.concatenate([network.covariates for network, _ in samples])
    return tuple(zip(np.median(covariates, axis=0).tolist(), (covariates.var(axis=0) ** -1).tolist(), strict=True))


def _likelihood(samples: Sequence[Sample], features: Sequence[Features], kept: Sequence[Array]) -> Likelihood:
    slices = zip(features, samples, kept, strict=True)
    return Likelihood([(f[keep], network[keep], values[keep]) for f, (network, values), keep in slices], REPORTS_IN_ALL)


def _most_likely(
    samples: Sequence[Sample], family: Family, reject: bool, mapper: Mapper
) -> tuple[Scoring, list[Array]]:
    """With the reports of each sample that are no gross errors."""
    scoring, features = Scoring(family, mapper), _features_of(samples, family.kernel)

    def screened(i: int) -> Array:
        network, values = samples[i]
        scaled = family.kernel.scaled(features[i], smoothing)
        precision = Precision(kernel_for(smoothing, family.degree), scaled, smoothing.penalty / network.weights)
        keep = ~judge(precision, scaled.points, values, network.elevation, THRESHOLD).gross
        return keep if np.ptp(values[keep]) > 0 else np.ones(len(values), bool)

    kept = list(mapper(_without_spikes, samples)) if reject else [np.ones(len(values), bool) for _, values in samples]
    scoring.run(_likelihood(samples, features, kept), tolerance=3.0 if reject else 0.5)
    if reject:
        smoothing = family.smoothing(scoring.logs)
        kept = list(mapper(screened, range(len(samples))))
        scoring.run(_likelihood(samples, features, kept), tolerance=0.5)
    scoring.prune()
    return scoring, kept


def _features_of(samples: Sequence[Sample], kernel: Kernel) -> list[Features]:
    """From one transform for all slices."""
    networks = [network for network, _ in samples]
    if kernel.smoothing.divergent:
        return [kernel.station_features(network) for network in networks]
    lat, lon, covariates = (
        np.concatenate([getattr(n, name) for n in networks]) for name in ("lat", "lon", "covariates")
    )
    together = kernel.features(Places(lat, lon), covariates, np.vstack([kernel.trend(n) for n in networks]))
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
    trend = network.trend(network.covariates)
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
