"""Lazy work on blocks of slices, and the stations that each slice was fitted to."""

from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.core.network import Network, positive_weights
from geosph.core.sphere import Array
from geosph.parallel import blas_threads, cores, split_chunks
from geosph.reconstruction.model import Model

Arrays = Mapping[str, Array]

_CHUNK_VALUES, _SLICES_AT_ONCE = 2**23, 128
# Work on fewer numbers than this is not worth sharing among the cores.
_SMALL_VALUES = 2**20


def blocks_of(slices: xr.Variable, size: int, most: int = _SLICES_AT_ONCE) -> dict[Any, tuple[int, ...]]:
    """The chunks in which to work on slices that take `size` numbers each."""
    own = [slices.chunksizes.get(dim, (slices.sizes[dim],)) for dim in slices.dims]
    for_each_core = max(_SMALL_VALUES // size, -(-slices.size // cores()))
    return dict(zip(slices.dims, split_chunks(own, min(most, _CHUNK_VALUES // size, for_each_core)), strict=True))


def by_turns(weights: xr.Variable, status: xr.Variable, size: int) -> xr.Variable:
    """The weights that spread something over the slices, in blocks that each wait for the status of their own.

    dask first runs what became ready last. Blocks that waited only for what they spread would become ready together,
    and all be made and held before the first of them was used.
    """
    chunks = blocks_of(status, size)
    own = weights.chunk({dim: chunks[dim] for dim in weights.dims if dim in chunks})
    return 0 * status.to_base_variable().chunk().chunk(chunks) + own


def over_slices(
    work: Callable[[Arrays], Array],
    slices: xr.Variable,
    inputs: Mapping[str, xr.Variable],
    output: dict[Any, int],
    *,
    slices_at_once: int = _SLICES_AT_ONCE,
    weight: int = 1,
) -> xr.Variable:
    """Map `work` lazily over blocks of `slices`. Its arrays, given and returned, have one leading slice axis.

    Blocks are cut smaller if a slice's result, its inputs or its `weight` in numbers is large.
    """
    dims, inputs = slices.dims, {"_slices": slices, **inputs}
    tails = {name: [dim for dim in variable.dims if dim not in dims] for name, variable in inputs.items()}
    largest = max(weight, prod(output.values()), *(prod(v.sizes[d] for d in tails[n]) for n, v in inputs.items()))
    chunks = blocks_of(slices, largest, slices_at_once)

    def run(*arrays: Array) -> Array:
        lead, rows = arrays[0].shape, {}
        for (name, tail), array in zip(tails.items(), arrays, strict=True):
            shape = array.shape[array.ndim - len(tail) :]
            rows[name] = np.broadcast_to(array, lead + shape).reshape(prod(lead), *shape)
        if not prod(lead):
            return np.empty((*lead, *output.values()))
        with blas_threads(alone=False):
            return work(rows).reshape((*lead, *output.values()))

    run.__name__ = getattr(work, "__name__", "evaluate")
    lazy = [v.to_base_variable().chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs.values()]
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


def site_inputs(data: xr.Dataset, model: Model) -> dict[str, xr.Variable]:
    """Where the stations are, and all else that `network_of` needs."""
    names = ["lat", "lon", "weight", *(f"covariate_{i}" for i in range(len(model.covariates)))]
    return {name: data[name].variable for name in names}


def used_reports(data: xr.Dataset) -> xr.Variable:
    return data["fitted"].variable.notnull() & ~data["rejected"].variable & ~data["repeated"].variable


def station_inputs(data: xr.Dataset, model: Model) -> dict[str, xr.Variable]:
    """The same, with the reports that were used and those that were exact."""
    return site_inputs(data, model) | {"used": used_reports(data), "exact": data["exact"].variable}


def network_of(model: Model, arrays: Arrays, i: int, which: Array) -> Network:
    """Some stations of one slice, as they were fitted."""
    lat, lon = arrays["lat"][i, which], arrays["lon"][i, which]
    columns = np.reshape(
        [arrays[f"covariate_{k}"][i, which] for k in range(len(model.covariates))], (len(model.covariates), len(lat))
    ).T
    if "elevation" in model.covariates:
        heights = columns[:, model.covariates.index("elevation")]
        np.copyto(heights, orography(lat, lon), where=np.isnan(heights))
    count = arrays["lat"].shape[1]
    north = (np.arange(count) >= count // 2)[which] if model.method.wind else None
    return Network(lat, lon, positive_weights(arrays["weight"][i])[which], columns, None, north)


def runs_alike(*arrays: Array) -> Iterator[slice]:
    """Runs of slices in which none of these arrays changes."""
    count, start = len(arrays[0]), 0
    varying = [array for array in arrays if array.strides[0]]
    for i in range(1, count + 1):
        if i == count or not all(np.array_equal(array[i], array[start], equal_nan=True) for array in varying):
            yield slice(start, i)
            start = i


def site_runs(model: Model, arrays: Arrays, wanted: Array) -> Iterator[tuple[slice, Array, Network]]:
    """Runs of slices with the same sites, each with the stations that any of them has `wanted`, and their network."""
    names = ["lat", "lon", "weight", *(f"covariate_{k}" for k in range(len(model.covariates)))]
    for run in runs_alike(*(arrays[name] for name in names)):
        if len(which := np.flatnonzero(wanted[run].any(axis=0))):
            yield run, which, network_of(model, arrays, run.start, which)
