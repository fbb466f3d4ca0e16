"""The user's Dataset and options as arrays over (slice dimensions..., station)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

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

    def block(self, numbers: Array, arrays: Sequence[Array], *, labelled: bool = True) -> Block:
        """`arrays` are values, exact, lat, lon, weights, elevation and the covariates: per station, or whole."""
        rows = [np.asarray(a, bool if i == 1 else float).reshape(-1, len(self.ids)) for i, a in enumerate(arrays)]
        values, exact, lat, lon, weights, elevation, *covariates = rows
        labels = _Labels(self, np.ravel(numbers)) if labelled else [""]
        return Block(
            values,
            exact,
            lat,
            lon,
            weights,
            elevation,
            covariates,
            self.covariates,
            self.ids,
            labels,
            self.transform,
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
    """Each of `arrays` is either a numpy array over station or has all the dimensions of `observed`."""

    observed: xr.DataArray
    arrays: tuple[Any, ...]
    names: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return self.observed.shape[:-1]

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def in_memory(self) -> bool:
        return all(isinstance(array, np.ndarray) for array in self.arrays)

    @property
    def steady(self) -> bool:
        """Whether all slices have the same positions, weights and covariates."""
        return all(array.ndim == 1 for array in self.arrays[2:])

    def take(self, numbers: Array) -> Block:
        """Some slices, by flat index. This computes them."""

        def rows(array: Any) -> Any:
            if array.ndim == 1:
                return array
            if isinstance(array, np.ndarray):
                return array[np.unravel_index(numbers, self.shape)]
            return [array[np.unravel_index(number, self.shape)] for number in numbers]

        picked = [rows(array) for array in self.arrays]
        return self.names.block(numbers, picked if self.in_memory else dask.compute(*picked))

    def with_exact(self, exact: xr.DataArray) -> "Problem":
        return Problem(self.observed, (self.arrays[0], _array(exact, self.observed), *self.arrays[2:]), self.names)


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
    arrays = (
        observed.data,
        np.zeros(stations, bool),
        per_station(obs["lat"], "lat"),
        per_station(obs["lon"], "lon"),
        np.ones(stations) if weights is None else per_station(weights, "weights"),
        per_station(obs["elevation"], "elevation") if "elevation" in obs.variables else np.full(stations, np.nan),
        *(per_station(numeric_variable(obs, name, "covariate"), name) for name in covariates),
    )
    axes = {
        dim: observed[dim].values for dim in observed.dims[:-1] if dim in observed.coords or observed.sizes[dim] > 1
    }
    return Problem(observed, arrays, Names(obs.indexes["station"], axes, tuple(covariates), transform))
