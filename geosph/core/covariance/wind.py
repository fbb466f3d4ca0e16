"""The covariance of a wind v = k × ∇ψ + ∇χ, with a spectrum each for ψ and χ, and a zonal part for ψ.

With c the cosine between two places and primes for d/dc of the kernels of ψ and χ, the two tables of `pairs` are

    T0 = χ′ + c ψ′ − (1 − c²) ψ″        T1 = χ″ − ψ′ − c ψ″

The spectra are those of the wind, not of its potentials, so κ and ν mean what they do for a scalar.
"""

from typing import Literal

import numpy as np
from numpy.polynomial import Legendre

from geosph.caching import cached_property
from geosph.core.covariance import prior
from geosph.core.covariance.expansion import Evaluator, Expansion, kernel_sums
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.matern import matern
from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.covariance.slopes import WindSlope
from geosph.core.covariance.tables import Spacing
from geosph.core.covariance.zonal import ZonalWind
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.vectors import directions, wind_adjoint, wind_values
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.sites import Sites, VectorSites
from geosph.core.sphere import Array

Scalar = Literal["streamfunction", "velocity_potential", "vorticity", "divergence"]


class WindKernel(Kernel):
    kinds = (ZonalWind, WindSlope)
    site_kind = VectorSites

    @property
    def zonal(self) -> ZonalWind:
        return ZonalWind(self.smoothing.zonal, self.degree)

    @property
    def has_constant(self) -> bool:
        return False

    @property
    def _spectra(self) -> tuple[tuple[float, float, float], ...]:
        """The variance, κ and ν of the rotational and of the divergent wind."""
        assert self.smoothing.divergent
        return (1.0, self.smoothing.kappa, self.smoothing.nu), self.smoothing.divergent

    @cached_property
    def _potentials(self) -> list[Array]:
        """The variances of ψ and of χ by degree."""
        ell = np.arange(self.degree + 1)
        of_wind = [size * prior.isotropic_variances(kappa, nu)[: self.degree + 1] for size, kappa, nu in self._spectra]
        return [2 * variances / np.maximum(ell * (ell + 1), 1) for variances in of_wind]

    @cached_property
    def spectrum(self) -> Array:
        return self.with_patterns(np.concatenate([prior.per_coefficient(variances) for variances in self._potentials]))

    def _derivatives(self, part: int, squares: Array, count: int) -> list[Array]:
        """Of a potential's closed form by c, from the first on. The first is the wind's own Matérn."""
        size, kappa, nu = self._spectra[part]
        return [size * (-2) ** order * matern(squares, kappa, nu, order) for order in range(count)]

    def tabulate(self, *, rough: bool) -> Tables:
        spacing = self.isotropic.spacing(rough=rough)
        if not self.smoothing.closed_form:
            psi, chi = (Legendre(variances).deriv() for variances in self._potentials)
            x = Legendre([0, 1])
            series = chi + x * psi - (1 - x**2) * psi.deriv(), chi.deriv() - psi - x * psi.deriv()
            return Tables(np.array([spacing.of_series(table.coef) for table in series]), 0, True)
        squares = spacing.squared_chords()
        c = 1 - squares / 2
        sine2 = squares * (1 - squares / 4)
        (p1, p2, p3), (c1, c2, c3) = (self._derivatives(part, squares, 3) for part in (0, 1))
        first = c1 + c * p1 - sine2 * p2, (c2 + p1 + 3 * c * p2 - sine2 * p3) / -2
        second = c2 - p1 - c * p2, (c3 - 2 * p2 - c * p3) / -2
        tables = spacing.of_function(lambda _: first), spacing.of_function(lambda _: second)
        return Tables(np.array(tables), spacing.bits, True)

    def scalar_table(self, scalar: Scalar) -> Tables:
        """In closed form, the derivative by c of the kernel of a potential, or of that of its Laplacian."""

        def function(squares: Array) -> tuple[Array, Array]:
            k1, k2, k3, k4 = self._derivatives(scalar in ("velocity_potential", "divergence"), squares, 4)
            if scalar in ("streamfunction", "velocity_potential"):
                return k1, k2 / -2
            c = 1 - squares / 2
            sine2 = squares * (1 - squares / 4)
            return sine2 * k3 - 4 * c * k2 - 2 * k1, (sine2 * k4 - 6 * c * k3 - 6 * k2) / -2

        spacing = Spacing.by_octave()
        return Tables(spacing.of_function(function)[None], spacing.bits)

    @property
    def needs_covariates(self) -> bool:
        return any(isinstance(part, WindSlope) for part in self.parts)

    def drift(self, network: Network, covariates: Array | None = None) -> Array:
        """None: a wind's slopes are patterns."""
        return np.empty((len(network) if covariates is None else 2 * len(covariates), 0))

    def in_covariate_units(self, network: Network, beta: Array) -> Array:
        return np.zeros((len(beta), 1 + network.covariates.shape[1]))

    def _directed(self, sites: Sites, covariates: Array) -> Features:
        is_northward = sites.component == 1
        slopes = [part.directed(covariates, sites.component) for part in self.parts if isinstance(part, WindSlope)]
        patterns = np.hstack([self.zonal.eastward(sites.lat) * ~is_northward[:, None], *slopes])
        along, _ = directions(sites.lat, sites.lon, is_northward)
        return Features(np.hstack([sites.points, along]), np.ascontiguousarray(patterns), np.empty((len(sites), 0)))

    def features(self, places: Places, covariates: Array) -> Features:
        """All places eastward, and then all northward."""
        return self._directed(VectorSites.at(*places.flat()), np.tile(covariates, (2, 1)))

    def station_features(self, network: Network) -> Features:
        return self._directed(network.sites, network.covariates)


class WindExpansion(Expansion):
    """Its parts at a place are the eastward and the northward wind. Its trend is 0, or NaN if the fit failed."""

    kernel: WindKernel

    def suits_transforms(self, count: int) -> bool:
        return super().suits_transforms(count) and not self.kernel.needs_covariates

    def coefficients(self, alpha: Array, trend: Array) -> tuple[Array, Array]:
        sites = self.network.sites
        field = wind_adjoint(alpha, self._vandermonde[0].adjoint, sites.lat, sites.lon, sites.component == 1)
        return field * self.kernel.spectrum + trend[:, :1], np.empty((len(alpha), 0, 1))

    def at_stations(self, field: Array, slopes: Array) -> Array:
        both = wind_values(field, self._vandermonde[0].synthesise, self.network.lat, self.network.lon)
        return np.where(self.network.sites.component == 1, both[:, 1], both[:, 0])

    def _summed(self, alpha: Array, wanted: Features) -> Array:
        values = alpha @ self.features.patterns @ wanted.patterns.T
        for part in batches(len(wanted), len(self.features), 2**18):
            values[:, part] += alpha @ covariances(self.kernel.tables, self.features.inputs, wanted.inputs[part])
        return values

    def fitted(self, alpha: Array, trend: Array) -> Array:
        if self.suits_transforms(len(self.network) // 2):
            return self.at_stations(*self.coefficients(alpha, trend))
        return self._summed(alpha, self.features) + trend[:, :1]

    def at_some(self, which: Array, alpha: Array, trend: Array) -> Array:
        return self._summed(alpha, self.features[which]) + trend[:, :1]

    def to(self, places: Places, covariates: Array) -> Evaluator:
        if self.suits_transforms(places.size):
            return lambda alpha, trend: wind_values(
                self.coefficients(alpha, trend)[0], places.synthesise, *places.flat()
            )
        wanted = self.kernel.features(places, covariates)
        return lambda alpha, trend: (self._summed(alpha, wanted) + trend[:, :1]).reshape(len(alpha), 2, -1)

    def scalar(self, scalar: Scalar, alpha: Array, places: Places) -> Array:
        """In closed form, on the unit sphere, as (slice, place)."""
        network = self.network
        kernel = self.kernel
        rotational = scalar in ("streamfunction", "vorticity")
        along, left = directions(network.lat, network.lon, network.sites.component == 1)
        weights = (alpha[:, None] * (-left if rotational else along).T).reshape(-1, len(network))
        sums = kernel_sums(np.ascontiguousarray(self.features.points), places.points)(
            kernel.scalar_table(scalar), weights
        )
        values = np.einsum("scp,pc->sp", sums.reshape(len(alpha), 3, -1), places.points)
        if rotational:
            ell = np.arange(1, kernel.zonal.count + 1)
            weights = alpha @ self.features.patterns * (-ell * (ell + 1) if scalar == "vorticity" else 1)
            values += weights @ kernel.zonal.at(places).T
        return values
