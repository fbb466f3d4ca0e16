"""Lazy values of a field, its standard error and its gradient on a target."""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.bundled import orography
from geosph.core.harmonics.calculus import east_and_north, rotations
from geosph.core.network import Network, positive_weights
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.errors import GeosphError
from geosph.parallel import blas_threads, split_chunks
from geosph.reconstruction.schema import Model, slice_dims
from geosph.reconstruction.targets import Target
from geosph.transformations import inverse, inverse_spread

_CHUNK_VALUES = 2**23


def over_slices(
    work: Callable[..., Array],
    data: xr.Dataset,
    inputs: Sequence[xr.Variable],
    output: dict[Any, int],
    *,
    slices_at_once: int = 128,
) -> xr.Variable:
    """Map `work` lazily over blocks of slices. It gets and returns arrays with one leading slice axis."""
    dims = slice_dims(data)
    room = min(slices_at_once, _CHUNK_VALUES // max(prod(output.values()), data.sizes["coefficient"]))
    own = [data["coefficients"].chunksizes.get(dim, (data.sizes[dim],)) for dim in dims]
    chunks = dict(zip(dims, split_chunks(own, room), strict=True))
    cores = [[dim for dim in variable.dims if dim not in dims] for variable in inputs]
    ranks = [len(core) for core in cores]

    def run(*arrays: Array) -> Array:
        tails = [array.shape[array.ndim - rank :] for array, rank in zip(arrays, ranks, strict=True)]
        lead = np.broadcast_shapes(
            *(array.shape[: array.ndim - rank] for array, rank in zip(arrays, ranks, strict=True))
        )
        rows = [
            np.broadcast_to(array, lead + tail).reshape(prod(lead), *tail)
            for array, tail in zip(arrays, tails, strict=True)
        ]
        if not prod(lead):
            return np.empty((*lead, *output.values()))
        with blas_threads(alone=False):
            return work(*rows).reshape((*lead, *output.values()))

    run.__name__ = getattr(work, "__name__", "evaluate")
    lazy = [v.to_base_variable().chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs]
    # The target's dimensions may share names, though not sizes, with the inputs' own.
    lazy = [xr.Variable([dim if dim in dims else f"_{i}_{dim}" for dim in v.dims], v.data) for i, v in enumerate(lazy)]
    result = xr.apply_ufunc(
        run,
        *lazy,
        input_core_dims=[[dim for dim in v.dims if dim not in dims] for v in lazy],
        output_core_dims=[list(output)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": output},
    )
    return result.transpose(*dims, *output)


def linear_field(data: xr.Dataset, target: Target, covariates: Sequence[xr.Variable]) -> xr.Variable:
    """p + Σ h·b, before any transform is undone."""

    def synthesise(coefficients: Array, *rest: Array) -> Array:
        values = target.synthesise(coefficients)
        for i, covariate in enumerate(rest[1:]):
            values += target.synthesise(rest[0][:, i]) * covariate.reshape(values.shape)
        return values

    inputs = [data["coefficients"].variable, *([data["slopes"].variable, *covariates] if covariates else [])]
    return over_slices(synthesise, data, inputs, target.sizes)


def _used(data: xr.Dataset) -> xr.Variable:
    return data["fitted"].variable.notnull() & ~data["rejected"].variable


def station_inputs(data: xr.Dataset, model: Model) -> list[xr.Variable]:
    """What `slice_networks` needs."""
    names = ["exact", "lat", "lon", "weight", *(f"covariate_{i}" for i in range(len(model.covariates)))]
    return [_used(data), *(data[name].variable for name in names)]


def slice_networks(model: Model, arrays: Sequence[Array]) -> Iterator[tuple[Network, Array, Array]]:
    """For each slice: the network that was fitted, which of its stations are exact, and where it lies among all."""
    for used, exact, lat, lon, weight, *covariates in zip(*arrays, strict=True):
        lat, lon = lat[used], lon[used]
        columns = np.reshape([covariate[used] for covariate in covariates], (len(covariates), len(lat))).T
        if "elevation" in model.covariates:
            heights = columns[:, model.covariates.index("elevation")]
            np.copyto(heights, orography(lat, lon), where=np.isnan(heights))
        yield Network(lat, lon, positive_weights(weight)[used], columns), exact[used], used


def standard_error(data: xr.Dataset, model: Model, target: Target, covariates: Sequence[xr.Variable]) -> xr.Variable:
    """Of `linear_field`. A slice with the same stations as the one before reuses its pattern."""
    count = len(covariates)

    def uncertainty(noise: Array, *arrays: Array) -> Array:
        errors = np.full((len(noise), prod(target.shape)), np.nan)
        fields, stations = arrays[:count], arrays[count:]
        variance = pattern = None
        for i, (network, exact, _) in enumerate(slice_networks(model, stations)):
            changed = [i == 0 or not np.array_equal(a[i], a[i - 1], equal_nan=True) for a in arrays]
            if variance is None or any(changed[:count]):
                columns = np.reshape([field[i] for field in fields], (count, errors.shape[1])).T
                variance = FieldVariance(model.method, target, columns)
            if any(changed):
                pattern = np.sqrt(variance(network, exact)) if len(network) else np.nan
            errors[i] = noise[i] * pattern
        return errors

    inputs = [data["noise_std"].variable, *covariates, *station_inputs(data, model)]
    return over_slices(uncertainty, data, inputs, target.sizes, slices_at_once=6 if model.method.smoothing else 128)


def within_reach(data: xr.Dataset, target: Target, distance_km: float) -> xr.Variable:
    """True within that distance of a station whose report was used in the slice."""
    if not (isinstance(distance_km, int | float | np.number) and distance_km > 0):
        raise GeosphError(f"max_distance_km must be a positive number, not {distance_km!r}.")
    chord = 2 * np.sin(min(distance_km / EARTH_RADIUS_KM, np.pi) / 2) * (1 + 1e-12)

    def near_stations(used: Array, lat: Array, lon: Array) -> Array:
        places = unit_vectors(*target.flat())
        trees = (KDTree(unit_vectors(y[seen], x[seen])) for seen, y, x in zip(used, lat, lon, strict=True))
        return np.array([np.isfinite(tree.query(places, distance_upper_bound=chord)[0]) for tree in trees], float)

    inputs = [_used(data), data["lat"].variable, data["lon"].variable]
    return over_slices(near_stations, data, inputs, target.sizes) > 0


def field_variables(
    data: xr.Dataset, model: Model, target: Target, covariates: Sequence[xr.Variable], uncertainty: bool
) -> dict[str, xr.Variable]:
    """The field under its own name and, on request, its standard error."""
    name, attrs = model.name, model.field_attrs
    linear = linear_field(data, target, covariates)
    variables = {name: xr.Variable(linear.dims, inverse(linear.data, model.transform), attrs)}
    if uncertainty:
        if model.derived:
            raise GeosphError(f"Uncertainty is known only for the fitted field, not after this: {model.derived[0]}.")
        error = inverse_spread(linear.data, standard_error(data, model, target, covariates).data, model.transform)
        own = {"long_name": f"standard error of {attrs['long_name']}", **model.units}
        if "standard_name" in attrs and " " not in attrs["standard_name"]:
            own["standard_name"] = f"{attrs['standard_name']} standard_error"
        variables[name].attrs["ancillary_variables"] = f"{name}_std"
        variables[f"{name}_std"] = xr.Variable(linear.dims, error, own)
    return variables


def gradient_components(data: xr.Dataset, target: Target) -> tuple[xr.Variable, xr.Variable]:
    """Eastward and northward, per metre."""

    def gradient(coefficients: Array) -> Array:
        rotated = np.array([[target.synthesise(part) for part in rotations(row[None])] for row in coefficients])
        return np.stack(east_and_north(rotated[:, :, 0].swapaxes(0, 1), *target.flat()), axis=1) / (
            1000 * EARTH_RADIUS_KM
        )

    both = over_slices(gradient, data, [data["coefficients"].variable], {"_component": 2, **target.sizes})
    return both.isel(_component=0), both.isel(_component=1)
