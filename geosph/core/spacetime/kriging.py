"""The field at a patch of sites, from a few hundred reports around it in space and time.

    cov(x at s, y at t) = (k(x, y) + level) × exp(−|s − t| / T) + patterns(x) · patterns(y)

The patterns and the drift last. Only if something is `expected` of the field, by a history or a background, do they
fade too, so that far from any report it returns to that. A share of a site's noise is its own weather, and fades as the
field does. It enters the estimates at that site while it does not report, so that its gaps are filled with it.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from geosph.caching import cached_property
from geosph.core.compiling import compiled
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.screening.rounds import wild_values
from geosph.core.screening.verdict import judge
from geosph.core.spacetime.window import NearbyReports
from geosph.core.sphere import Array
from geosph.core.systems.kriging import KrigingSystem

# Where a field is expected, each covariate's slope has this deviation for one deviation of the covariate.
_SLOPE = 0.5


@dataclass(frozen=True)
class PatchSites:
    """One row for each site, or for each component of one: `row` numbers those, and `component` is 0 for a scalar."""

    features: Features
    component: Array
    row: Array

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Any) -> Any:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @staticmethod
    def labels(sites: Array, components: int) -> tuple[Array, Array]:
        component = np.repeat(np.arange(components), len(sites))
        return component, components * np.tile(sites, components) + component


@dataclass(frozen=True)
class PatchReports(PatchSites):
    """The same for reports. None of their `added_noise` lingers."""

    time: Array
    noise: Array
    values: Array
    added_noise: Array

    @classmethod
    def of(cls, reports: NearbyReports, features: Features, noise: Array) -> "PatchReports":
        components = len(reports.values)
        labels = cls.labels(reports.site, components)
        time = np.tile(reports.time, components)
        return cls(features, *labels, time, noise, reports.values.ravel(), np.tile(reports.added_noise, components))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return np.unique(self.time, return_inverse=True)

    def among(
        self, tables: Tables, inputs: Array, time: tuple[float, float, float], noise: Array, onto: Array | None = None
    ) -> Array:
        """The lower triangle of their covariance with this noise. What fades with the field may be added `onto`."""
        matrix = covariances(tables, inputs, inputs, onto=onto, lower=True)
        times, number = self._moments
        fading = np.exp(-np.abs(times[:, None] - times) / time[0])
        _fade(matrix, fading, number, self.component, self.row, noise, time[1], time[2])
        matrix.flat[:: len(matrix) + 1] += self.added_noise
        return matrix


@compiled
def _fade(
    matrix: Array, fading: Array, number: Array, component: Array, row: Array, noise: Array, level: float, share: float
) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            of_site = share * noise[i] * (row[i] == row[j])
            matrix[i, j] = (matrix[i, j] + level * (component[i] == component[j]) + of_site) * fading[
                number[i], number[j]
            ]
        matrix[i, i] = (matrix[i, i] + level) * (1 + 1e-11) + noise[i]


@dataclass(frozen=True)
class PatchEstimate:
    """`mean` and `variance` are (time, site), and the last three by report. Variances are for a kernel of variance 1.

    `variance_of_mean` is that of the mean of the first component over the sites, at each time.
    """

    mean: Array
    variance: Array
    variance_of_mean: Array
    is_gross: Array
    residual: Array
    loo_precision: Array

    @property
    def squares(self) -> Array:
        """Their mean is the field's variance."""
        return (self.residual**2 * self.loo_precision)[~self.is_gross]


class _DensePrecision:
    """Q of the reports, in the form that the screening takes."""

    centred = True  # no report's scale is narrowed for lying far from the others

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.diagonal = matrix.diagonal()

    def times(self, vector: Array) -> Array:
        return self._matrix @ vector

    def rows(self, which: Array, columns: Array | slice = slice(None)) -> Array:
        return self._matrix[which][:, columns]

    def blocks(self, groups: Array) -> Array:
        return self._matrix[groups[:, :, None], groups[:, None]]


def _carried_into_gaps(given: PatchReports, wanted: PatchSites, times: Array, lingering: Array) -> Array:
    """(time, site): the sum of what lingers (time, report) of a site's own weather, at times when it has no report."""
    is_there = (given.row[:, None] == wanted.row).astype(float)
    is_then = (given.time == times[:, None]).astype(float)
    return np.where(is_then @ is_there > 0, 0, lingering @ is_there)


class PatchKriging:
    def __init__(self, kernel: Kernel, *, expected: bool, threshold: float | None) -> None:
        assert kernel.smoothing.time
        self._kernel = kernel
        self._time = kernel.smoothing.time
        self._expected = expected
        self._threshold = threshold

    def __call__(self, given: PatchReports, wanted: PatchSites, times: Array) -> PatchEstimate:
        is_gross = np.zeros(len(given), bool)
        residual, loo_precision = np.zeros((2, len(given)))
        if self._threshold and len(given):
            is_gross = wild_values(given.values)
        estimate = self._estimate(given[~is_gross] if is_gross.any() else given, wanted, times, self._threshold)
        residual[~is_gross] = estimate.residual
        loo_precision[~is_gross] = estimate.loo_precision
        is_gross[~is_gross] = estimate.is_gross
        if estimate.is_gross.any():
            estimate = self._estimate(given[~is_gross], wanted, times, None)
        return replace(estimate, is_gross=is_gross, residual=residual, loo_precision=loo_precision)

    def _with_local_drift(self, given: Features, wanted: Features) -> tuple[Features, Features]:
        """Covariates are standardised over these reports. What is expected has no free drift, but further patterns."""
        first = int(self._kernel.has_constant)
        covariates = (given if len(given) else wanted).drift[:, first:]
        centre = covariates.mean(axis=0)
        spread = covariates.std(axis=0)
        spread = np.where(spread > 1e-9, spread, np.inf)

        def changed(features: Features) -> Features:
            standardised = (features.drift[:, first:] - centre) / spread
            if self._expected:
                patterns = np.hstack([features.patterns, _SLOPE * standardised])
                return Features(features.inputs, patterns, features.drift[:, :0])
            return features.with_drift(np.hstack([features.drift[:, :first], standardised]))

        return changed(given), changed(wanted)

    def _estimate(
        self, given: PatchReports, wanted: PatchSites, times: Array, threshold: float | None
    ) -> PatchEstimate:
        reports, targets = self._with_local_drift(given.features, wanted.features)
        tables = self._kernel.tables
        scale, level, lasting_share = self._time
        prior = np.tile(self._kernel.variance(targets) + level, (len(times), 1))
        shares = (wanted.component == 0) / np.sum(wanted.component == 0)
        prior_of_mean = np.full(len(times), shares @ self._kernel.between(targets, targets) @ shares + level)
        if not len(given):
            return PatchEstimate(0 * prior, prior, prior_of_mean, np.zeros(0, bool), np.empty(0), np.empty(0))

        # (time, site, report). The patterns fade only if something is expected.
        fading = np.exp(-np.abs(given.time - times[:, None]) / scale)
        is_same_component = wanted.component[:, None] == given.component
        of_distance = covariances(tables, targets.inputs, reports.inputs) + level * is_same_component
        of_patterns = targets.patterns @ reports.patterns.T
        covariance = reports.patterns @ reports.patterns.T.copy()
        if self._expected:
            cross_covariance = (of_distance + of_patterns) * fading[:, None]
            covariance = given.among(tables, reports.inputs, self._time, given.noise, covariance)
        else:
            cross_covariance = of_distance * fading[:, None] + of_patterns
            covariance += given.among(tables, reports.inputs, self._time, given.noise)
        system = KrigingSystem(covariance, reports.drift)

        # About a typical value, a large constant costs no digits.
        if self._kernel.has_constant and not self._expected:
            usual = float(given.values.mean())
        else:
            usual = 0.0
        values = given.values - usual
        precision = _DensePrecision(system.precision)
        verdict = judge(precision, reports.points, values, None, threshold)  # type: ignore[arg-type]
        alpha = precision.times(values)
        of_sites = _carried_into_gaps(given, wanted, times, fading * (lasting_share * given.noise * alpha))
        mean = usual + cross_covariance @ alpha + system.fitted_drift(values, targets.drift) + of_sites

        all_times = cross_covariance.reshape(-1, len(given)), np.tile(targets.drift, (len(times), 1))
        variance = prior - system.explained_variance(*all_times).reshape(prior.shape)
        variance = np.maximum(variance, 1e-12 * prior)
        over_sites = shares @ cross_covariance, np.tile(shares @ targets.drift, (len(times), 1))
        of_mean = prior_of_mean - system.explained_variance(*over_sites)
        loo_precision = np.maximum(verdict.residuals.diagonal, 0)
        return PatchEstimate(mean, variance, of_mean, verdict.gross, verdict.residuals.errors(), loo_precision)
