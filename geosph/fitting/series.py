"""The user's Dataset and options as arrays over (slice dimensions..., station)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import dask
import numpy as np
import xarray as xr

from geosph.conventions.alignment import aligned
from geosph.conventions.edges import dates_within
from geosph.conventions.roles import time_dim
from geosph.conventions.stations import DOUBTS
from geosph.conventions.time_axis import time_bounds
from geosph.core.sites import ScalarSites, VectorSites
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, suggestion, warn
from geosph.fitting.block import Block, Labels, Layout
from geosph.quantity import Quantity
from geosph.reconstruction.terms.background import Background
from geosph.transformations import Link

# The arrays that say what was reported or expected, and nothing of the sites.
_OF_REPORTS = (
    "values",
    "unadjusted",
    "exact",
    "contradicted",
    "network",
    "stated_variance",
    "bias",
    "sample_set",
    "offset",
    "scale",
)


@dataclass(frozen=True)
class Series:
    """Each of `arrays` is either a numpy array over station or has all the dimensions of `observed`.

    Those are the dimensions of the slices, then a wind's `component`, and `station`. The `background` is matched to the
    slices, and not yet taken off. The `sample` holds the fields of `covariance=`, not yet reduced. `labels` are those
    of the stations that might stand for networks, with their numbers.
    """

    observed: xr.DataArray
    arrays: dict[str, Any]
    layout: Layout
    covariates: tuple[Quantity, ...] = ()
    exact_ids: tuple[str, ...] = ()
    time_bounds: dict[str, xr.Variable] = field(default_factory=dict)
    background: Background | None = None
    sample: xr.DataArray | None = None
    labels: dict[Labels, Array] = field(default_factory=dict)

    @property
    def site_dims(self) -> tuple[str, ...]:
        return ("component", "station")[-self.layout.components :]

    @property
    def times(self) -> xr.DataArray:
        """The first dimension's labels, as they say which season and year each slice is of."""
        return dates_within(self.observed[self.dims[0]].reset_coords(drop=True), self.time_bounds)

    @property
    def ever_exact(self) -> Array:
        """The stations that are exact in any slice."""
        return np.asarray(self.arrays["exact"].reshape(-1, len(self.layout.ids)).any(axis=0))

    @property
    def dims(self) -> tuple[Any, ...]:
        """Those of the slices."""
        return self.observed.dims[: -len(self.site_dims)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.observed.shape[: len(self.dims)]

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def in_memory(self) -> bool:
        return all(isinstance(array, np.ndarray) for array in self.arrays.values())

    @property
    def steady(self) -> bool:
        """Whether all slices have the same positions, weights and covariates."""
        of_sites = (array for name, array in self.arrays.items() if name not in _OF_REPORTS)
        return all(array.ndim == 1 for array in of_sites)

    def variable(self, name: str, attrs: Mapping[str, Any] | None = None) -> xr.Variable:
        """One of the arrays that say something of a station, and so are the same for both components of its wind."""
        array = self.arrays[name].astype(float)
        variable = xr.Variable(self.observed.dims[-array.ndim :], array, dict(attrs or {}))
        return variable.isel(dict.fromkeys(self.site_dims[:-1], 0), missing_dims="ignore")

    def in_time_order(self, ranks: Array) -> Array:
        """The flat numbers of the slices that would have these if the first dimension were sorted."""
        axis = self.observed.indexes.get(time_dim(self.observed))
        if axis is None or axis.is_monotonic_increasing:
            return ranks
        return np.arange(self.count).reshape(self.shape)[axis.argsort()].ravel()[ranks]

    def time_of(self, numbers: Any) -> Any:
        """The positions along the first dimension of the slices with these flat indices."""
        return numbers // (self.count // self.shape[0])

    def around(self, number: int, halo: int) -> Array:
        """The flat indices of a slice, and of those at its level that are up to so many times away."""
        if not halo:
            return np.array([number])
        numbers = number + self.count // self.shape[0] * np.arange(-halo, halo + 1)
        return numbers[(numbers >= 0) & (numbers < self.count)]

    def take(self, numbers: Array) -> Block:
        """Some slices, by flat index. This computes them."""

        def rows(array: Any) -> Any:
            if array.ndim == 1:
                return array
            if isinstance(array, np.ndarray):
                return array[np.unravel_index(numbers, self.shape)]
            if len(self.shape) == 1:
                return array[np.asarray(numbers)]
            return [array[np.unravel_index(number, self.shape)] for number in numbers]

        picked = {name: rows(array) for name, array in self.arrays.items()}
        return Block(self.layout, numbers, picked if self.in_memory else dask.compute(picked)[0])

    def known(self) -> Block:
        """All the data if they are in memory. Otherwise one slice in which every station with a position reports."""
        if self.in_memory:
            return Block(self.layout, np.arange(self.count), self.arrays)
        stand_ins = {
            "exact": False,
            "contradicted": False,
            "sample_set": 0,
            "lat": np.nan,
            "lon": np.nan,
            "elevation": np.nan,
        }
        known = {
            name: array if array.ndim == 1 else np.full(len(self.layout.ids), stand_ins.get(name, 1.0))
            for name, array in self.arrays.items()
        }
        known["values"] = np.where(np.isnan(known["lat"] + known["lon"] + known["weight"]), np.nan, 1.0)
        return Block(self.layout, None, known)

    def computed(self) -> "Series":
        arrays = self.arrays if self.in_memory else dask.compute(self.arrays)[0]
        return replace(self, observed=self.observed.copy(data=arrays["values"]), arrays=arrays)

    def with_arrays(self, **arrays: Any) -> "Series":
        return replace(self, arrays=self.arrays | arrays)

    def with_exact(self, flags: xr.DataArray, ids: tuple[str, ...] = ()) -> "Series":
        return replace(self.with_arrays(exact=as_array(flags, self.observed)), exact_ids=ids)

    def without_exact(self) -> "Series":
        return self.with_exact(xr.DataArray(np.zeros(len(self.layout.ids), bool), dims="station"))

    def with_layout(self, **changes: Any) -> "Series":
        return replace(self, layout=replace(self.layout, **changes))

    def less(self, expected: Any, scale: Any = None) -> "Series":
        """With more taken off its transformed reports, and perhaps with what is left divided by a `scale`."""
        arrays = dict(self.arrays)
        before = arrays.get("scale")
        arrays["offset"] = arrays.get("offset", 0) + (expected if before is None else before * expected)
        if scale is not None:
            arrays["scale"] = scale if before is None else before * scale
        return replace(self, arrays=arrays)

    def noisier_by(self, factors: Any) -> "Series":
        """With the variance of each report's noise multiplied by these, which are by station or broadcast."""
        if np.shape(factors) != self.observed.shape:
            by_level = np.reshape(factors, (-1, len(self.layout.ids)))
            is_by_station = (by_level == by_level[0]).all()
            if is_by_station:
                factors = by_level[0]
            else:
                factors = np.broadcast_to(factors, self.observed.shape)
        if "noise_factor" in self.arrays:
            factors = self.arrays["noise_factor"] * factors
        return self.with_arrays(noise_factor=factors)

    def isel(self, indexers: Mapping[Any, Any]) -> "Series":
        """Some of the slices. The layout names them by their labels along the dimensions that are left."""
        observed = self.observed.isel(indexers)
        arrays = {
            name: array if array.ndim == 1 else xr.Variable(self.observed.dims, array).isel(indexers).data
            for name, array in self.arrays.items()
        }
        return replace(
            self,
            observed=observed,
            arrays=arrays,
            layout=replace(self.layout, axes=axes_of(observed, self.site_dims)),
            time_bounds={name: edges.isel(indexers, missing_dims="ignore") for name, edges in self.time_bounds.items()},
            background=self.background and self.background.isel(indexers),
        )

    def sorted_in_time(self) -> "Series":
        axis = self.observed.indexes.get(time_dim(self.observed))
        if axis is None or axis.is_monotonic_increasing:
            return self
        return self.isel({axis.name: axis.argsort()})

    def as_wind(self) -> "Series":
        """From a scalar whose last slice dimension is `component`."""
        return self.with_layout(site_kind=VectorSites, axes=axes_of(self.observed, ("component", "station")))

    def as_scalar(self) -> "Series":
        """With a wind's `component` as one more slice dimension."""
        return self.with_layout(site_kind=ScalarSites, axes=axes_of(self.observed))

    def scalars_in_time(self) -> Iterator["Series"]:
        """One series for each level, member and component, with time as its only slice dimension."""
        scalar = self.as_scalar()
        for index in np.ndindex(*scalar.shape[1:]):
            yield scalar.isel(dict(zip(scalar.dims[1:], index, strict=True)))

    def covariate(self, name: str) -> Any:
        return self.arrays[f"covariate_{self.layout.covariates.index(name)}"]

    def with_covariates(self, names: Sequence[str]) -> "Series":
        """With only these of its covariates."""
        arrays = {name: array for name, array in self.arrays.items() if not name.startswith("covariate_")}
        arrays |= {f"covariate_{i}": self.covariate(name) for i, name in enumerate(names)}
        kept = tuple(self.covariates[self.layout.covariates.index(name)] for name in names)
        return replace(self.with_layout(covariates=tuple(names)), arrays=arrays, covariates=kept)

    def refuse_as_empty(self) -> NoReturn:
        raise GeosphError(f"{self.observed.name!r} has no usable report. Check the variable and any mask or weights.")


def numeric_variable(obs: xr.Dataset, name: str, role: str) -> xr.DataArray:
    if not isinstance(name, str) or name not in obs.variables:
        usable = [n for n, v in obs.data_vars.items() if v.dtype.kind in "iuf"]
        raise GeosphError(
            f"There is no {role} {name!r}.{suggestion(name, obs.variables)} The data have {listing(usable, 12)}."
        )
    variable = obs[name]
    if variable.dtype.kind not in "iufb":
        example = next((value for value in variable.values.flat if value), "")
        raise GeosphError(
            f"The {role} {name!r} holds no numbers but, for example, {str(example)!r}. Convert it, or choose another."
        )
    if "station" not in variable.dims:
        raise GeosphError(f"The {role} {name!r} is on {variable.dims}, which lacks the station dimension.")
    for doubt in variable.encoding.get(DOUBTS, ()):
        warn(doubt)
    return variable


def as_array(given: xr.DataArray, observed: xr.DataArray) -> Any:
    if given.ndim == 1 or (given.size == observed.sizes["station"] and not given.chunks):
        return given.values.ravel()
    data = given.variable.set_dims(dict(observed.sizes)).data
    if isinstance(data, np.ndarray):
        rows = data.reshape(-1, data.shape[-1])
        if np.array_equal(rows, np.broadcast_to(rows[0], rows.shape), equal_nan=True):
            return rows[0]
    return data


def set_up(obs: xr.Dataset, variable: str, weights: Any, covariates: Sequence[str], link: Link) -> Series:
    """The series with no station exact yet. `obs` has been through `conform`."""
    observed = numeric_variable(obs, variable, "variable")
    observed = observed.transpose(*filter(None, [time_dim(observed)]), ..., "station")
    if not observed.size:
        raise GeosphError(
            f"{variable!r} is empty, with sizes {dict(observed.sizes)}. Check the selection that made it."
        )
    if variable in covariates or len(set(covariates)) < len(covariates):
        raise GeosphError("Each covariate must be listed once, and the variable itself cannot be one.")

    def per_station(given: Any, what: str) -> Any:
        is_aligned = isinstance(given, xr.DataArray) and what != "weights" and set(given.dims) <= set(observed.dims)
        return as_array(given if is_aligned else aligned(given, observed, what, np.nan), observed)

    stations = observed.sizes["station"]
    has_elevation = "elevation" in obs.coords and variable != "elevation"
    if isinstance(weights, str):
        weights = numeric_variable(obs, weights, "weights variable")
    arrays = {
        "values": observed.data,
        "exact": np.zeros(stations, bool),
        "lat": per_station(obs["lat"], "lat"),
        "lon": per_station(obs["lon"], "lon"),
        "weight": np.ones(stations) if weights is None else per_station(weights, "weights"),
        "elevation": per_station(obs["elevation"], "elevation") if has_elevation else np.full(stations, np.nan),
    }
    if arrays["lat"].ndim != arrays["lon"].ndim:  # a station that moves, moves in both
        arrays |= {name: np.broadcast_to(arrays[name], observed.shape) for name in ("lat", "lon")}
    for i, name in enumerate(covariates):
        arrays[f"covariate_{i}"] = per_station(numeric_variable(obs, name, "covariate"), name)
    layout = Layout(obs.indexes["station"], axes_of(observed), tuple(covariates), link)
    quantities = tuple(Quantity.of(obs[name]) for name in covariates)
    return Series(observed, arrays, layout, quantities, time_bounds=time_bounds(obs, time_dim(observed)))


def axes_of(observed: xr.DataArray, site_dims: Sequence[str] = ("station",)) -> dict[Any, Array]:
    dims = [dim for dim in observed.dims if dim not in site_dims]
    return {dim: observed[dim].values for dim in dims if dim in observed.coords or observed.sizes[dim] > 1}
