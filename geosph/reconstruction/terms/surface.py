"""The term that is fitted anew to each slice: p + Σ h·b, for covariates h."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.memory import require_memory
from geosph.core.solvers.draws import WAVES, draw_degree, plane_waves, sample_size
from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.formulas import Formula, by_slices
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms import synthesis
from geosph.reconstruction.terms.local_scale import ErrorScale, scale_on
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.polynomial import polynomial_values
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.term import Query, Term, Wrapping
from geosph.reconstruction.terms.variance import Source, Variance

# Beyond this many pairs of a station and a place, values are found through harmonics.
_TRANSFORM_PAIRS = 2e7
# A report this near an exact station is as good as that station's, if the tuning has found no such distance.
_SAME_PLACE_KM = 0.1
# What each member takes besides its arrays: its labels, its generator, and its share of the dask graph.
_MEMBER_BYTES = 2000


@dataclass(frozen=True, eq=False)
class Surface(Term, kind="surface"):
    """`arrays` hold it as polynomials or in station form, as `core.network.Fits` describes them.

    `number` has the dimensions of its slices. Its error and its noise are those of the method times the `error_scale`.
    `sample_sets` say which covariance each slice has, if the method has several.
    """

    method: Method
    arrays: dict[str, xr.Variable]
    sites: Stations
    noise: StationNoise
    number: xr.Variable
    error_scale: ErrorScale | None = None
    sample_sets: xr.Variable | None = None

    BLANKS: ClassVar = {"alpha": 0, "bump": 0}

    @property
    def is_polynomial(self) -> bool:
        return not self.closed_form

    @property
    def local_scale(self) -> ErrorScale | None:
        return self.error_scale

    @property
    def closed_form(self) -> bool:
        return self.method.closed_form

    @property
    def degree(self) -> int:
        return self.method.degree

    @property
    def covariates(self) -> Mapping[str, Quantity]:
        return self.sites.quantities

    @property
    def fitted_to(self) -> tuple[Method, Stations, StationNoise]:
        is_one_set = self.sample_sets is not None and not self.sample_sets.ndim
        return self.method.for_set(int(self._of_sets["set"])) if is_one_set else self.method, self.sites, self.noise

    def values(self, query: Query) -> Formula:
        return self._on_target(synthesis.values, query, self._form, query.target.sizes, load=self._load(query))

    def at_sites(self) -> Formula:
        """Its values at its own stations, if it is held as polynomials."""
        sizes = {"station": self.sites.used.sizes["station"]}
        return by_slices(partial(synthesis.at_sites, self._recipe), self.number, self._form, sizes)

    def harmonics(self, request: Request) -> Formula | None:
        covariates = [float(request.covariates[name]) for name in self.covariates]
        if "waves" in self.arrays or (self.method.smoothing and not self.method.kernel.keeps_harmonics):
            return None
        if "alpha" not in self.arrays and not any(covariates):
            return Formula.of(self.arrays["coefficients"])
        work = partial(synthesis.harmonics, self._recipe, covariates)
        return by_slices(
            work, self.number, self._form, {"coefficient": self.method.components * (self.degree + 1) ** 2}
        )

    def variance(self, query: Query) -> Variance:
        # Each slice costs much, unless it shares the pattern of the one before.
        if self.method.smoothing:
            most = max(32, 4000 // self.sites.used.sizes["station"])
        else:
            most = 128
        relative = self._on_target(synthesis.variance, query, self._reports, self._sizes(query), most=most)
        variance = self._with_memory(query, relative, lambda near: np.minimum(relative, near))
        return variance.scaled(scale_on(self.error_scale, query.target))

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        weights = weights * scale_on(self.error_scale, query.target)
        inputs = self._reports | {"shares": self._alike_for_components(weights).ordered(query.target.dims)}
        relative = self._on_target(
            synthesis.mean_variance, query, inputs, self._components | query.target.region_sizes, most=64
        )
        # An area has places near stations and far from them.
        return self._with_memory(query, relative, lambda near: relative / 2)

    def _with_memory(self, query: Query, relative: Formula, near_part: Callable[[float], Any]) -> Variance:
        variance = self.noise.scaled(relative)

        def sources() -> list[Source]:
            assert query.memory
            memory = query.memory()
            near = self.noise.scaled(near_part(memory.persistence.near_variance))
            return [memory.source(variance, near, query.changes_only)]

        return Variance(variance, sources)

    def noise_variance(self, query: Query) -> Formula:
        return noise_on_target(self, query)

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Term:
        sizes = self._sizes_of_errors()
        slices = {"member": count, **self.number.sizes}
        lengths = {name: prod(shape.values()) for name, shape in sizes.items()}
        needed = count * (8 * sum(lengths.values()) + _MEMBER_BYTES)
        require_memory(needed, f"Each slice of {count:,} members", "Draw fewer at a time, with several seeds.")
        number = self.number.set_dims(slices)
        inputs = (
            self._reports
            | self._of_sets
            | {
                "numbers": mixture.numbers,
                "weights": mixture.weights,
                "stream": mixture.streams,
                "member": xr.Variable("member", np.arange(count)),
                "level": self.noise.level,
            }
        )
        work = partial(synthesis.set_by_set, synthesis.draws, self._recipe, (lengths, seed))
        errors = by_slices(work, number, inputs, {"_": sum(lengths.values())})
        drawn = errors.lazy(number.chunk(dict(self.noise.level.chunksizes))).data

        arrays = {} if self.error_scale else dict(self.arrays)
        start = 0
        for name, length in lengths.items():
            error = drawn[..., start : start + length].reshape(*number.shape, *sizes[name].values())
            arrays[name] = xr.Variable((*slices, *sizes[name]), error) + arrays.get(name, 0)
            start += length
        if self.closed_form:
            arrays["wave_vectors"] = xr.Variable(("wave_vector", "xyz"), plane_waves(self.method.kernel)[0])
        if self.error_scale:
            return ScaledDraw(self, replace(self, arrays=arrays, number=number, error_scale=None))
        return Draw(replace(self, arrays=arrays, number=number))

    @property
    def _recipe(self) -> synthesis.Recipe:
        return synthesis.Recipe(self.method, tuple(self.covariates))

    @property
    def _of_sets(self) -> dict[str, xr.Variable]:
        return {} if self.sample_sets is None else {"set": self.sample_sets}

    @property
    def _form(self) -> dict[str, Any]:
        """The inputs that give its values."""
        exact = {"exact": self.sites.exact} if "bump" in self.arrays else {}
        return self.arrays | self.sites.inputs(self.noise) | exact

    @property
    def _reports(self) -> dict[str, Any]:
        """The inputs that give its error."""
        common = {} if self.noise.common is None else {"common": self.noise.common}
        return self.sites.inputs(self.noise) | {"used": self.sites.used, "exact": self.sites.exact} | common

    @property
    def _components(self) -> dict[Any, int]:
        return {}

    def _sizes(self, query: Query) -> dict[Any, int]:
        return self._components | query.target.sizes

    def _alike_for_components(self, weights: Formula) -> Formula:
        if "component" in self._components.keys() & weights.sizes:
            return weights.take("component", 0)
        return weights

    def _load(self, query: Query) -> int:
        pairs = query.target.size * self.sites.used.sizes["station"]
        if pairs > _TRANSFORM_PAIRS and not self.closed_form:
            return (self.degree + 1) ** 2
        return 1

    def _on_target(self, work: Any, query: Query, inputs: dict[str, Any], sizes: Any, **cost: int) -> Formula:
        wanted = {f"wanted_{k}": query.covariates[name] for k, name in enumerate(self.covariates)}
        work = partial(synthesis.set_by_set, work, self._recipe, (query.target,))
        return by_slices(work, self.number, inputs | wanted | self._of_sets, sizes, **cost)

    def _sizes_of_errors(self) -> dict[str, dict[str, int]]:
        method = self.method
        count = len(self.covariates)
        sizes = {"coefficients": {"coefficient": (draw_degree(method) + 1) ** 2}}
        if count:
            sizes["slopes"] = {"covariate": count, "slope_coefficient": (method.slope_degree + 1) ** 2}
        by_site = {"station": self.sites.used.sizes["station"]}
        if method.in_stations:
            sizes |= {"alpha": by_site, "trend": {"trend_term": 1 + count}}
        if method.closed_form:
            sizes |= {"bump": by_site, "waves": {"wave": 2 * WAVES}}
            if numbers := sample_size(method):
                sizes["sample_draw"] = {"sample_number": numbers}
        return sizes


def away_from_exact(term: Term, query: Query) -> Formula:
    """0 at an exact station of the term, and 1 from the distance of its twins on."""
    assert term.fitted_to
    method, sites, noise = term.fitted_to
    beside_exact = partial(synthesis.beside_exact, method.twin_km or _SAME_PLACE_KM, query.target)
    inputs = {"lat": sites.lat, "lon": sites.lon, "exact": sites.exact}
    return by_slices(beside_exact, noise.level, inputs, query.target.sizes)


def noise_on_target(term: Term, query: Query) -> Formula:
    """The variance of that of a typical report there. There is none at an exact station."""
    assert term.fitted_to
    _, sites, noise = term.fitted_to
    typical = noise.typical_variance(sites.used)
    return typical * away_from_exact(term, query) * scale_on(term.local_scale, query.target) ** 2


class WindSurface(Surface, kind="wind"):
    """v = k × ∇ψ + ∇χ, along a dimension `component`. Its polynomials are ψ and χ, end to end."""

    def values(self, query: Query) -> Formula:
        if query.scalar is None:
            load = 3 * max(query.target.size, 0 if self.closed_form else (self.degree + 1) ** 2)
            return self._on_target(synthesis.wind, query, self._form, self._sizes(query), load=load)
        if (coefficients := self.harmonics(Request(scalar=query.scalar))) is not None:
            return polynomial_values(coefficients, self.number, query.target)
        work = partial(synthesis.wind_scalar, self._recipe, query.scalar, query.target)
        return by_slices(work, self.number, self._form, query.target.sizes) * _metres_to_the_power(query.scalar)

    def harmonics(self, request: Request) -> Formula | None:
        both = super().harmonics(request)
        if request.scalar is None or both is None:
            return both
        if self.closed_form:
            return None
        ell = degrees_and_orders(self.degree)[0]
        if request.scalar in ("streamfunction", "vorticity"):
            half = slice(len(ell))
        else:
            half = slice(len(ell), None)
        factors = -ell * (ell + 1) if request.scalar in _LAPLACIANS else np.ones(len(ell))
        return both.take("coefficient", half) * xr.Variable(
            "coefficient", factors * _metres_to_the_power(request.scalar)
        )

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Term:
        raise GeosphError("Members are drawn from a fitted scalar, and this field follows from a wind.")

    @property
    def is_polynomial(self) -> bool:
        return not (self.closed_form or self.covariates)

    @property
    def has_potentials(self) -> bool:
        return not self.covariates

    @property
    def _components(self) -> dict[Any, int]:
        return {"component": 2}


_LAPLACIANS = ("vorticity", "divergence")


def _metres_to_the_power(scalar: str) -> float:
    """What takes it from the unit sphere to the Earth."""
    return (1000 * EARTH_RADIUS_KM) ** (-1 if scalar in _LAPLACIANS else 1)


@dataclass(frozen=True, eq=False)
class Draw(Wrapping, kind="draw"):
    """A term with a draw of its error in it, which therefore has no error left."""

    @property
    def is_polynomial(self) -> bool:
        return self.inner.is_polynomial

    @property
    def fitted_to(self) -> tuple[Method, Stations, StationNoise] | None:
        return self.inner.fitted_to

    def values(self, query: Query) -> Any:
        return self.inner.values(query)

    def harmonics(self, request: Request) -> Formula | None:
        return self.inner.harmonics(request)

    def noise_variance(self, query: Query) -> Any:
        return self.inner.noise_variance(query)


@dataclass(frozen=True, eq=False)
class ScaledDraw(Draw, kind="scaled draw"):
    """The same where the `error` is kept apart, since it takes the local scale and the inner term does not."""

    error: Surface

    @property
    def is_polynomial(self) -> bool:
        return False

    def values(self, query: Query) -> Any:
        return self.inner.values(query) + scale_on(self.local_scale, query.target) * self.error.values(query)

    def harmonics(self, request: Request) -> None:
        return None
