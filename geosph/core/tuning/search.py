"""Choosing the penalty and the degree from a few slices, by restricted maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from geosph.core.copies import first_of_twins
from geosph.core.covariance.height import Height
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.prior import SLOPE_DEGREE, Smoothing, for_set
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.harmonics.places import Places
from geosph.core.network import has_full_rank
from geosph.core.noise import noise_variances
from geosph.core.screening.rounds import THRESHOLD
from geosph.core.screening.verdict import judge
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.core.systems.precision import Precision
from geosph.core.tuning.degrees import (
    MAX_AUTO_DEGREE,
    Sample,
    degree_for_spacing,
    fullest_network,
    needed_degree,
    network_spacing,
)
from geosph.core.tuning.likelihood import Likelihood, Mapper, VecchiaLikelihood
from geosph.core.tuning.parameters import Family
from geosph.core.tuning.scoring import Scoring

REPORTS_IN_ALL = 5000
_UNTUNED_PENALTY = 0.01
# So many stations show how the field varies where a sample has no values.
_FEWEST_IN_GAPS = 5
# The bundled orography and land say nothing of a network that is narrower than this, in radians.
_NARROWEST = 30 / EARTH_RADIUS_KM
# Where a polynomial would do, a candidate that needs the closed form must lower the deviance by this much more.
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
    covariates: tuple[str, ...] = ()
    twin_km: float = 0.0
    sample: SampleModes | None = None
    may_be_cut_at: int = 0  # the highest degree of a polynomial that may stand in for the closed form
    reports: int = REPORTS_IN_ALL  # that the likelihood samples


class Candidates:
    """The families of penalties that suit the network of `samples`."""

    def __init__(self, samples: Sequence[Sample], scope: Scope) -> None:
        self._samples = samples
        self._scope = scope
        self._fullest = fullest_network(samples)
        self._spacing = network_spacing(samples)
        self._weight = float(np.median(self._fullest.weights))
        extent = float(np.sqrt(self._fullest.sites.points.var(axis=0).sum()))
        self._radius = max(extent, self._spacing / 2, 1e-7)
        self._is_wind = self._fullest.sites.components > 1
        self.ceiling = max(scope.lowest, min(scope.highest, degree_for_spacing(self._spacing)))
        if scope.degree is not None:
            self.ceiling = scope.degree

    def untuned(self) -> Smoothing:
        untuned = Smoothing(penalty=_UNTUNED_PENALTY * self._weight, degree=self.ceiling, centred=self._scope.centred)
        if self._scope.closed_form:
            untuned = replace(untuned, kappa=1 / self._radius, nu=2.0 if self._is_wind else 1.5, closed_form=True)
        return untuned.for_wind() if self._is_wind else untuned

    def families(self, samples: Sequence[Sample] | None = None) -> list[tuple[Family, float]]:
        """The usual one and then its rivals, each with what it must gain in deviance."""
        scope = self._scope
        is_wide = self._radius > _NARROWEST
        usual = Smoothing(
            penalty=1,
            zonal=1,
            terrain=float(scope.terrain and is_wide),
            slopes=unit_slopes(samples or self._samples),
            degree=self.ceiling,
            coast=float(scope.coast and is_wide and self.ceiling >= 2 * SLOPE_DEGREE),
            closed_form=scope.closed_form,
            centred=scope.centred,
            divergent=(1, 4, 2) if self._is_wind else None,
        )
        if sample := scope.sample:
            in_gaps = (sample.at(self._fullest.sites.points).coverage < 0.5).sum() >= _FEWEST_IN_GAPS
            usual = replace(usual, slopes=(), coast=0, sample=sample, sample_patterns=1, sample_gaps=float(in_gaps))
            usual = replace(
                usual, sample_mean=float(sample.means.any()), sample_spread=float(not sample.is_standardised)
            )
        family = Family(usual, self.ceiling, min(self._spacing, 1), self._radius, self._weight)
        families: list[tuple[Family, float]] = [(family, 0)]
        if sample and sample.seasons:
            families.append((replace(family, candidate=replace(usual, sample=replace(sample, is_seasonal=True))), 0))
        rival = Height.candidate(usual, scope.covariates, len(self._fullest))
        if rival is not None and scope.degree is None:
            families.append((replace(family, candidate=rival), _FOR_LOSING_HARMONICS * (not scope.closed_form)))
        return families

    def finished(self, smoothing: Smoothing) -> Smoothing:
        """With the distance of twins, and the least degree that it needs."""
        smoothing = replace(smoothing, twin_km=self._scope.twin_km)
        if self._scope.degree is not None or smoothing.height or smoothing.sample:
            return smoothing
        degree = max(self._scope.lowest, needed_degree(smoothing, self.ceiling, self._weight))
        if smoothing.closed_form and degree > self._scope.may_be_cut_at:
            return smoothing
        return replace(smoothing.polynomial(), degree=degree)


def tune(samples: Sequence[Sample], scope: Scope, *, reject: bool = True, mapper: Mapper = map) -> Smoothing:
    """The penalty for slices such as `samples`.

    Tuning treats every station as noisy, so it does not depend on the exact set. With `reject`, it is
    repeated without the gross errors that the first result finds. `mapper` may run work in parallel.
    """
    candidates = Candidates(samples, scope)
    samples = [without_twins(sample, scope.twin_km) for sample in samples]
    samples = [sample for sample in samples if _is_informative(sample)]
    if not samples or not candidates.ceiling:
        return candidates.untuned()
    (family, _), *rivals = candidates.families(samples)
    scoring, kept = _most_likely(samples, family, reject, scope.reports, mapper)
    for rival, price in rivals:
        of_rival = Scoring(rival, mapper)
        features = features_of(samples, rival.kernel)
        of_rival.run(
            _likelihood(rival.kernel, samples, features, kept, scope.reports, mapper),
            tolerance=0.5 if scope.sample else 1.0,
        )
        if scope.sample:
            of_rival.prune()
        if of_rival.deviance < scoring.deviance - price:
            scoring = of_rival
            family = rival
    # Four digits hide the rounding differences between one BLAS setting and another.
    smoothing = candidates.finished(family.smoothing(scoring.logs, digits=4))
    return replace(smoothing, optimism=_optimism(samples, len(scoring.logs)))


def _optimism(samples: Sequence[Sample], settings: int) -> float:
    """Akaike's (1969) final prediction error, over the error in the reports to which so many settings were fitted."""
    freedom = min(sum(len(values) - 1 - network.covariates.shape[1] for network, values in samples), REPORTS_IN_ALL)
    spent = min(settings + len(samples), freedom / 2)  # each slice has a variance of its own
    return round((freedom + spent) / (freedom - spent), 2) if freedom > 0 else 1.0


def unit_slopes(samples: Sequence[Sample]) -> tuple[tuple[float, float], ...]:
    """For each covariate, its middle, and the variance of a slope whose effect has a variance of 1."""
    covariates = np.concatenate([network.covariates for network, _ in samples])
    middles = np.median(covariates, axis=0)
    variances = covariates.var(axis=0) ** -1
    return tuple(zip(middles.tolist(), variances.tolist(), strict=True))


def _likelihood(
    kernel: Kernel,
    samples: Sequence[Sample],
    features: Sequence[Features],
    kept: Sequence[Array],
    reports: int,
    mapper: Mapper,
) -> Likelihood:
    slices = [
        (of_sample[keep], network[keep], values[keep])
        for of_sample, (network, values), keep in zip(features, samples, kept, strict=True)
    ]
    return VecchiaLikelihood(kernel, slices, reports, mapper)


def _most_likely(
    samples: Sequence[Sample], family: Family, reject: bool, reports: int, mapper: Mapper
) -> tuple[Scoring, list[Array]]:
    """With the reports of each sample that are no gross errors."""
    scoring = Scoring(family, mapper)
    features = features_of(samples, family.kernel)

    def screened(i: int) -> Array:
        network, values = samples[i]
        scaled = family.kernel.features_under(smoothing, features[i], network.covariates)
        noise = noise_variances(smoothing, network.weights)
        precision = Precision(kernel_for(smoothing, family.degree), scaled, noise)
        keep = ~judge(precision, scaled.points, values, network.elevation, THRESHOLD).gross
        return keep if np.ptp(values[keep]) > 0 else np.ones(len(values), bool)

    kept = [np.ones(len(values), bool) for _, values in samples]
    if reject:
        kept = list(mapper(_without_spikes, samples))
        scoring.run(_likelihood(family.kernel, samples, features, kept, reports, mapper), tolerance=3.0)
        smoothing = family.smoothing(scoring.logs)
        kept = list(mapper(screened, range(len(samples))))
    scoring.run(_likelihood(family.kernel, samples, features, kept, reports, mapper), tolerance=0.5)
    scoring.prune()
    return scoring, kept


def features_of(samples: Sequence[Sample], kernel: Kernel) -> list[Features]:
    """For a scalar, from one transform for all slices."""
    networks = [network for network, _ in samples]
    if kernel.site_kind.components > 1:
        return [kernel.station_features(network) for network in networks]
    if any(network.sample_set for network in networks):
        kernels = (kernel_for(for_set(kernel.smoothing, network.sample_set), kernel.degree) for network in networks)
        return [of_set.station_features(network) for of_set, network in zip(kernels, networks, strict=True)]
    lat = np.concatenate([network.lat for network in networks])
    lon = np.concatenate([network.lon for network in networks])
    together = kernel.features(Places(lat, lon), np.concatenate([network.covariates for network in networks]))
    ends = np.cumsum([len(network) for network in networks])
    return [
        together[end - len(network) : end].with_drift(kernel.drift(network))
        for end, network in zip(ends, networks, strict=True)
    ]


def without_twins(sample: Sample, twin_km: float) -> Sample:
    """Even twins that differ tell of an instrument's noise alone, and not of that of a place."""
    network, values = sample
    keep = first_of_twins(network.sites.keys, twin_km / EARTH_RADIUS_KM)
    return network[keep], values[keep]


def _is_informative(sample: Sample) -> bool:
    network, values = sample
    return len(values) >= 10 and np.ptp(values) > 0 and has_full_rank(network.drift(network.covariates))


def _without_spikes(sample: Sample) -> Array:
    """A mask without what is absurd beside its neighbours, so that the first tuning does not explain it as noise."""
    network, values = sample
    everything = np.ones(len(values), bool)
    if len(network) < 30:
        return everything
    keys = network.sites.keys
    around = KDTree(keys).query(keys, k=min(25, len(network) // 2))[1][:, 1:]
    jump = np.abs(values - np.median(values[around[:, :6]], axis=1))
    usual_jump = np.maximum(np.quantile(jump, 0.7), np.median(jump[around], axis=1))
    keep = jump <= 10 * usual_jump
    if keep.mean() > 0.9 and np.ptp(values[keep]) > 0:
        return keep
    return everything
