"""K = V S Vᵀ without V: the sum of the parts of a covariance, in the form that the compiled loops take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.height import Height
from geosph.core.covariance.isotropic import isotropic_part
from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.covariance.parts import Covariance, Metric, Pattern, VaryingSlope, refuse_other_covariates
from geosph.core.covariance.prior import Smoothing, per_coefficient
from geosph.core.covariance.sample import SampleGaps, SampleMean, SamplePatterns, SampleSpread
from geosph.core.covariance.slopes import Coast, CovariateSlope, Lapse, slope_variances
from geosph.core.covariance.tables import Spacing
from geosph.core.covariance.terrain import Terrain
from geosph.core.covariance.zonal import Zonal
from geosph.core.harmonics.analysis import add_polynomials
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.sites import ScalarSites, Sites
from geosph.core.sphere import Array

# Patterns that have polynomials come after those that have a spectrum.
PARTS: tuple[type[Covariance], ...] = (
    Zonal,
    SamplePatterns,
    SampleMean,
    Terrain,
    CovariateSlope,
    Coast,
    SampleSpread,
    SampleGaps,
    Height,
)


@dataclass(frozen=True)
class Features:
    """Places as the kernel sees them.

    The kernel's `inputs` are as in `pairs`. `patterns` is the design matrix of the random effects, whose coefficients
    have unit variance. `drift` is that of the fixed effects: 1 and the covariates.
    """

    inputs: Array
    patterns: Array
    drift: Array

    @property
    def points(self) -> Array:
        return self.inputs[:, :3]

    @property
    def slope_covariates(self) -> Array:
        return self.inputs[:, 3:]

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, which: Array | slice) -> "Features":
        return Features(self.inputs[which], self.patterns[which], self.drift[which])

    def with_drift(self, drift: Array) -> "Features":
        return Features(self.inputs, self.patterns, drift)


class Kernel:
    """The covariance of the field between places."""

    kinds = PARTS
    site_kind: type[Sites] = ScalarSites

    def __init__(self, smoothing: Smoothing, degree: int) -> None:
        self.smoothing = smoothing
        self.degree = degree
        self.isotropic = isotropic_part(smoothing, degree)
        self.parts = [part for kind in self.kinds for part in kind.all_in(smoothing, degree)]
        self.pattern_parts = [part for part in self.parts if isinstance(part, Pattern)]
        self.slope_parts = [part for part in self.parts if isinstance(part, VaryingSlope)]
        self.spread_parts = [part for part in self.slope_parts if part.is_isotropic]
        self.sample_parts = [part for part in self.pattern_parts if part.is_of_sample]
        self.metrics = [part for part in self.parts if isinstance(part, Metric)]
        self.lapse = Lapse(*smoothing.lapse) if smoothing.lapse else None
        self.slope_degree = smoothing.slope_degree(degree)
        self.slope_spectrum = per_coefficient(slope_variances(self.slope_degree))

    @cached_property
    def shapes(self) -> list[Array]:
        """The polynomials of the last patterns, which the spectrum does not hold."""
        return [polynomial for part in self.pattern_parts for polynomial in part.polynomials]

    def of_shapes(self, patterns: Array) -> Array:
        """Their columns among all patterns."""
        return patterns[:, patterns.shape[1] - len(self.shapes) :]

    @cached_property
    def spectrum(self) -> Array:
        """The variance of each coefficient."""
        return self.with_patterns(per_coefficient(self.isotropic.variances))

    def with_patterns(self, spectrum: Array) -> Array:
        for part in self.pattern_parts:
            part.add_to_spectrum(spectrum)
        return spectrum

    @cached_property
    def tables(self) -> Tables:
        return self.tabulate(rough=False)

    def tabulate(self, *, rough: bool) -> Tables:
        spacing = self.isotropic.spacing(rough=rough)
        tables = [self.isotropic.table(spacing)]
        if self.slope_degree:
            tables.append(_slope_table(spacing, self.slope_degree))
        elif self.spread_parts:
            tables.append(tables[0])
        return Tables(np.array(tables), spacing.bits)

    def patterns(self, places: Places) -> Array:
        return np.ascontiguousarray(np.hstack([part.at(places) for part in self.pattern_parts]))

    @property
    def needs_covariates(self) -> bool:
        """Whether the covariates of a place enter its field in another way than as factors of the slopes."""
        return not self.keeps_harmonics

    @property
    def keeps_harmonics(self) -> bool:
        return all(part.keeps_harmonics for part in self.parts)

    def check(self, covariates: Sequence[str]) -> None:
        """Refuse a fit with other covariates than those that it was tuned with."""
        if len(self.smoothing.slopes) not in (0, len(covariates)):
            refuse_other_covariates()
        if self.lapse and "elevation" not in covariates[self.lapse.index :][:1]:
            refuse_other_covariates()
        for part in self.parts:
            part.check(covariates)

    def moved(self, points: Array, covariates: Array) -> Array:
        """From places on the sphere to the points between which distances are taken."""
        for metric in self.metrics:
            points = points * metric.radii(covariates)[:, None]
        return points

    def features(self, places: Places, covariates: Array) -> Features:
        """With no drift yet, since that is standardised over a network."""
        points = self.moved(places.points, covariates)
        of_slopes = [part.covariate_at(places, covariates) for part in self.slope_parts]
        patterns = self.patterns(places)
        if self.lapse:
            patterns = np.column_stack([self.lapse.pattern(covariates), patterns])
        return Features(np.column_stack([points, *of_slopes]), patterns, np.empty((places.size, 0)))

    def of_places(self, patterns: Array) -> Array:
        """Those columns of the patterns that depend on the places alone."""
        return patterns[:, 1:] if self.lapse else patterns

    def whole_trend(self, trend: Array, alpha: Array, stations: Features) -> Array:
        """With the slope that the dual weights hold."""
        return self.lapse.added_to(trend, alpha @ stations.patterns[:, 0]) if self.lapse else trend

    def inputs_under(self, smoothing: Smoothing, inputs: Array, covariates: Array) -> Array:
        """From inputs of its own to those of the same parts with the variances of another smoothing."""
        inputs = inputs.copy()
        for i, part in enumerate([*self.slope_parts, *self.metrics]):
            part.rescale(inputs, 3 + i, covariates, smoothing)
        return inputs

    def pattern_variances(self, smoothing: Smoothing) -> Array:
        """Those that another smoothing gives to the coefficients of its own patterns."""
        ratios = [part.variance_ratio(smoothing) for part in self.pattern_parts]
        return np.repeat(ratios, [part.count for part in self.pattern_parts])

    def features_under(self, smoothing: Smoothing, features: Features, covariates: Array) -> Features:
        inputs = self.inputs_under(smoothing, features.inputs, covariates)
        return Features(inputs, features.patterns * np.sqrt(self.pattern_variances(smoothing)), features.drift)

    def polynomials(self, field: Array, varying: list[Array], shapes: Array, trend: Array) -> tuple[Array, Array]:
        """p and b: from what has the spectrum, each slope that varies, the weight of each shape, and the trend."""
        slopes = np.zeros((len(field), trend.shape[1] - 1, len(self.slope_spectrum)))
        for part, slope in zip(self.slope_parts, varying, strict=True):
            part.add_to_polynomials(field, slopes, slope)
        for weights, shape in zip(shapes.T, self.shapes, strict=True):
            add_polynomials(field, np.outer(weights, shape))
        field[:, 0] += trend[:, 0] / Y00
        slopes[:, :, 0] += trend[:, 1:] / Y00
        return field, slopes

    def station_features(self, network: Network) -> Features:
        return self.features(Places(network.lat, network.lon), network.covariates).with_drift(self.drift(network))

    @property
    def has_constant(self) -> bool:
        """Whether the drift has a free constant."""
        return not self.smoothing.centred

    def drift(self, network: Network, covariates: Array | None = None) -> Array:
        """H at the network's sites; or at those of other places, which have these covariates."""
        if covariates is None:
            covariates = network.covariates
        return network.drift(covariates)[:, self.free_columns(network)]

    def free_columns(self, network: Network) -> Array:
        """Which of the constant and the covariates are in the drift."""
        is_free = np.ones(1 + network.covariates.shape[1], bool)
        is_free[0] = self.has_constant
        if self.lapse:
            is_free[1 + self.lapse.index] = False
        return is_free

    def in_covariate_units(self, network: Network, beta: Array) -> Array:
        is_free = self.free_columns(network)
        of_all = np.zeros((len(beta), len(is_free)))
        of_all[:, is_free] = beta
        return network.in_covariate_units(of_all)

    def between(self, a: Features, b: Features) -> Array:
        return covariances(self.tables, a.inputs, b.inputs, onto=a.patterns @ b.patterns.T)

    def among(self, features: Features, noise: Array) -> Array:
        """K + diag(noise), right in its lower triangle only."""
        matrix = features.patterns @ features.patterns.T.copy()
        covariances(self.tables, features.inputs, features.inputs, onto=matrix, lower=True)
        matrix.reshape(-1)[:: len(features) + 1] += noise
        return matrix

    def variance(self, features: Features) -> Array:
        return self.variance_without_patterns(features) + (features.patterns**2).sum(axis=1)

    def variance_without_patterns(self, features: Features) -> Array:
        at_zero = self.tables.pieces[:, 0, 0]
        of_slopes = 0 if self.tables.directed else at_zero[-1]
        return at_zero[0] + of_slopes * (features.slope_covariates**2).sum(axis=1)

    def variogram(self, chords: Array) -> Array:
        """Half the variance of the isotropic part's change over these distances."""
        inputs = np.c_[np.r_[0, chords], np.zeros((len(chords) + 1, 2))]
        values = covariances(Tables(self.tables.pieces[:1], self.tables.bits), inputs[:1], inputs)[0]
        return values[0] - values[1:]


@lru_cache(maxsize=4)
def _slope_table(spacing: Spacing, degree: int) -> Array:
    return spacing.of_series(slope_variances(degree))
