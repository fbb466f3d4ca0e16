"""The user's Dataset and options as arrays over (slice dimensions..., station)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask
import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, suggestion
from geosph.fitting.block import Block
from geosph.labels import slice_label
from geosph.observations.exact import aligned
from geosph.transformations import Transform


@dataclass(frozen=True)
class Inputs:
    """The arrays of a fit. Each is either a numpy array over station or has all the dimensions of the variable."""

    values: Any
    exact: Any
    lat: Any
    lon: Any
    weights: Any
    elevation: Any
    covariates: tuple[Any, ...]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, self.exact, self.lat, self.lon, self.weights, self.elevation, *self.covariates))

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Inputs":
        """From the order of iteration, in which dask passes them."""
        values, exact, lat, lon, weights, elevation, *covariates = arrays
        return cls(values, exact, lat, lon, weights, elevation, tuple(covariates))


@dataclass(frozen=True)
class Names:
    """What a task needs to turn bare arrays into a Block, and to name things in its messages."""

    ids: Any  # a pandas Index: turning a million ids into numpy text would take a while
    axes: dict[Hashable, Array]
    covariates: tuple[str, ...]
    transform: Transform

    def label(self, number: int) -> str:
        """' on 2020-01-01' for the slice with this flat index."""
        index = np.unravel_index(number, [len(axis) for axis in self.axes.values()]) if self.axes else ()
        text = slice_label({dim: axis[i] for (dim, axis), i in zip(self.axes.items(), index, strict=True)})
        return f" {'on' if text[:1].isdigit() else 'at'} {text}" if text else ""

    def block(self, numbers: Array, inputs: Inputs, *, labelled: bool = True) -> Block:
        def rows(array: Array, kind: type = float) -> Array:
            return np.asarray(array, kind).reshape(-1, len(self.ids))

        return Block(
            values=rows(inputs.values),
            exact=rows(inputs.exact, bool),
            lat=rows(inputs.lat),
            lon=rows(inputs.lon),
            weights=rows(inputs.weights),
            elevation=rows(inputs.elevation),
            covariates=[rows(covariate) for covariate in inputs.covariates],
            covariate_names=self.covariates,
            ids=self.ids,
            labels=_Labels(self, np.ravel(numbers)) if labelled else [""],
            transform=self.transform,
        )


class _Labels(Sequence[str]):
    """Labels made on demand, as only a message ever wants one."""

    def __init__(self, names: Names, numbers: Array) -> None:
        self._names, self._numbers = names, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, i: Any) -> Any:
        return self._names.label(int(self._numbers[i]))


@dataclass(frozen=True)
class Problem:
    observed: xr.DataArray
    inputs: Inputs
    names: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return self.observed.shape[:-1]

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def in_memory(self) -> bool:
        return all(isinstance(array, np.ndarray) for array in self.inputs)

    @property
    def steady(self) -> bool:
        """Whether all slices have the same positions, weights and covariates."""
        given = self.inputs
        return all(a.ndim == 1 for a in (given.lat, given.lon, given.weights, given.elevation, *given.covariates))

    def take(self, numbers: Array) -> Block:
        """Some slices, by flat index. This computes them."""

        def rows(array: Any) -> Any:
            if array.ndim == 1:
                return array
            if isinstance(array, np.ndarray):
                return array[np.unravel_index(numbers, self.shape)]
            return [array[np.unravel_index(number, self.shape)] for number in numbers]

        picked = [rows(array) for array in self.inputs]
        return self.names.block(numbers, Inputs.of(picked if self.in_memory else dask.compute(*picked)))

    def with_exact(self, exact: xr.DataArray) -> "Problem":
        return replace(self, inputs=replace(self.inputs, exact=_array(exact, self.observed)))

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
    return variable


def _array(given: xr.DataArray, observed: xr.DataArray) -> Any:
    if given.ndim == 1 or (given.size == observed.sizes["station"] and not given.chunks):
        return given.values.ravel()
    data = given.variable.set_dims(dict(observed.sizes)).data
    if isinstance(data, np.ndarray):
        rows = data.reshape(-1, data.shape[-1])
        if np.array_equal(rows, np.broadcast_to(rows[0], rows.shape), equal_nan=True):
            return rows[0]
    return data


def set_up(obs: xr.Dataset, variable: str, weights: Any, covariates: Sequence[str], transform: Transform) -> Problem:
    """The problem with no station exact yet. `obs` has been through `conform`."""
    observed = numeric_variable(obs, variable, "variable")
    observed = observed.transpose(*[dim for dim in ("time",) if dim in observed.dims], ..., "station")
    if not observed.size:
        raise GeosphError(
            f"{variable!r} is empty, with sizes {dict(observed.sizes)}. Check the selection that made it."
        )
    if variable in covariates or len(set(covariates)) < len(covariates):
        raise GeosphError("Each covariate must be listed once, and the variable itself cannot be one.")

    def per_station(given: Any, what: str) -> Any:
        return _array(aligned(given, observed, what, np.nan), observed)

    stations = observed.sizes["station"]
    if isinstance(weights, str):
        weights = numeric_variable(obs, weights, "weights variable")
    inputs = Inputs(
        observed.data,
        np.zeros(stations, bool),
        per_station(obs["lat"], "lat"),
        per_station(obs["lon"], "lon"),
        np.ones(stations) if weights is None else per_station(weights, "weights"),
        per_station(obs["elevation"], "elevation") if "elevation" in obs.variables else np.full(stations, np.nan),
        tuple(per_station(numeric_variable(obs, name, "covariate"), name) for name in covariates),
    )
    axes = {
        dim: observed[dim].values for dim in observed.dims[:-1] if dim in observed.coords or observed.sizes[dim] > 1
    }
    return Problem(observed, inputs, Names(obs.indexes["station"], axes, tuple(covariates), transform))
