"""The dask graph of a fit: one task for each block of slices, which gets a halo of others if slices share weather."""

from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geosph.fitting.outputs import Shape, reports_of
from geosph.fitting.series import Series
from geosph.fitting.tasks import Plan, fit_block, share
from geosph.reconstruction.terms.term import Term


def fit_lazily(series: Series, plan: Plan) -> tuple[xr.Dataset, Term]:
    """The table of reports, and the surface."""
    blocks = _blocks(series, plan)
    outputs = {name: _picked(blocks, name, shape, plan.token) for name, shape in plan.shapes.items()}
    return reports_of(series, outputs), plan.fitter.surface(series, outputs, plan.local_scale)


def _blocks(series: Series, plan: Plan) -> da.Array:
    """Each holds a dict of all outputs. What is the same for all slices is in the graph once."""
    token = plan.token
    index = tuple(f"slice{i}" for i in range(len(plan.chunks)))
    numbers = np.arange(series.count).reshape(series.shape)
    in_graph = dask.delayed(plan, name=f"plan-{token}", traverse=False)
    arguments: list[Any] = [dask.delayed(share)(in_graph, dask_key_name=f"share-{token}"), None]
    arguments += [da.from_array(numbers, plan.chunks, name=f"slices-{token}"), index]
    arguments += [_with_halo(numbers, plan, f"halo-{token}"), index]
    for i, array in enumerate(series.arrays.values()):
        name = f"input{i}-{token}"
        if array.ndim == 1:
            arguments += [_chunked(array, (-1,), name), ("station",)]
        else:
            arguments += [_with_halo(array, plan, name), (*index, *series.site_dims)]
    return da.blockwise(
        fit_block,
        index,
        *arguments,
        concatenate=True,
        align_arrays=False,
        adjust_chunks=dict(zip(index, plan.chunks, strict=True)),
        meta=np.empty((0,) * len(index), object),
        name=f"fit-{token}",
    )


def _with_halo(array: Any, plan: Plan, name: str) -> da.Array:
    """With one chunk for each block. Along time, each also has the halo on either side."""
    chunks = (*plan.chunks, *[-1] * (array.ndim - len(plan.chunks)))
    if not (halo := plan.fitter.halo):
        return _chunked(array, chunks, name)
    ends = np.cumsum([0, *plan.chunks[0]])
    runs = [array[max(start - halo, 0) : stop + halo] for start, stop in pairwise(ends)]
    return da.concatenate([_chunked(run, (-1, *chunks[1:]), f"{name}-{i}") for i, run in enumerate(runs)])


def _chunked(array: Any, chunks: tuple[Any, ...], name: str) -> da.Array:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=name)


def _pick(outputs: dict[str, Any], name: str) -> Any:
    return outputs[name]


def _picked(blocks: da.Array, name: str, shape: Shape, token: str) -> da.Array:
    """One output of all blocks."""
    index = tuple(f"slice{i}" for i in range(blocks.ndim))
    meta: Any = np.empty((0,) * (len(index) + len(shape.sizes)), shape.dtype)
    arguments = blocks, index, name, None
    return da.blockwise(
        _pick, (*index, *shape.sizes), *arguments, new_axes=shape.sizes, meta=meta, name=f"{name}-{token}"
    )
