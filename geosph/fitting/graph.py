"""The dask graph of a fit."""

from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.method import Method
from geosph.fitting.outputs import OUTPUTS, dims_of, outputs_of
from geosph.fitting.series import Series
from geosph.fitting.tasks import Plan, fit_block, share
from geosph.parallel import Chunks, split_chunks

_REPORTS_A_TASK = 20_000


def _slices_a_task(method: Method, stations: int) -> tuple[int, int]:
    """The fewest, below which setting up costs more than a further core gives back; and the most that are of use."""
    if method.smoothing is None:
        return 32, 128
    if stations <= DENSE_STATIONS:
        return 6, 64
    # A tree evaluates its kernels once for all slices, where transforms share little.
    return (4, 32) if method.closed_form else (1, 8)


def block_chunks(series: Series, method: Method) -> Chunks:
    """Chunks of the slice dimensions: the data's own, split so that tasks are modest and every core gets as many."""
    stations = series.layout.sites
    fewest, most = _slices_a_task(method, stations)
    most = max(most, _REPORTS_A_TASK // stations) if method.smoothing else most
    most = max(1, min(most, 256, 2**23 // (1 if method.in_stations else (method.degree + 1) ** 2), 2**22 // stations))
    tasks = ceil(series.count / (most * CPU_COUNT)) * CPU_COUNT
    room = min(most, max(fewest, ceil(series.count / tasks)))
    own = series.observed.chunks or [(size,) for size in series.observed.shape]
    return split_chunks([[size for size in sizes if size] for sizes in own[: len(series.dims)]], room)


def output_shapes(series: Series, method: Method) -> dict[str, tuple[int, ...]]:
    """For one slice."""
    covariates, (of_field, of_slopes) = len(series.covariates), method.sizes or (0, 0)
    sizes = {
        "coefficient": of_field,
        "slope_coefficient": of_slopes,
        "covariate": covariates,
        "trend_term": 1 + covariates,
    }
    sizes |= {dim: series.observed.sizes[dim] for dim in series.site_dims}
    outputs = outputs_of(method, covariates)
    return {name: tuple(sizes[dim] for dim in dims_of(output, series)) for name, output in outputs.items()}


def _pick(outputs: dict[str, Any], name: str) -> Any:
    return outputs[name]


def picked(blocks: da.Array, name: str, sizes: dict[Any, int], dtype: Any, token: str) -> da.Array:
    """One output, from blocks that each hold a dict of all. `sizes` are those of its dimensions beyond the slices."""
    index = tuple(f"slice{i}" for i in range(blocks.ndim))
    meta: Any = np.empty((0,) * (len(index) + len(sizes)), dtype)
    arguments = blocks, index, name, None
    return da.blockwise(_pick, (*index, *sizes), *arguments, new_axes=sizes, meta=meta, name=f"{name}-{token}")


def build(series: Series, plan: Plan, chunks: Chunks) -> dict[str, da.Array]:
    """The outputs as lazy arrays. What is the same for all slices is in the graph once."""
    index = tuple(f"slice{i}" for i in range(len(chunks)))
    numbers = np.arange(series.count).reshape(series.shape)
    arguments: list[Any] = [
        dask.delayed(share)(
            dask.delayed(plan, name=f"plan-{plan.token}", traverse=False), dask_key_name=f"share-{plan.token}"
        ),
        None,
    ]
    arguments += [da.from_array(numbers, chunks, name=f"slices-{plan.token}"), index]
    for i, array in enumerate(series.arrays.values()):
        own = (*chunks, *(-1 for _ in series.site_dims))[-array.ndim :]
        lazy = (
            array.rechunk(own)
            if isinstance(array, da.Array)
            else da.from_array(array, own, name=f"input{i}-{plan.token}")
        )
        arguments += [lazy, (*index, *series.site_dims)[-array.ndim :]]
    blocks = da.blockwise(
        fit_block,
        index,
        *arguments,
        concatenate=True,
        meta=np.empty((0,) * len(index), object),
        name=f"fit-{plan.token}",
    )
    outputs = {}
    for name, shape in plan.output_shapes.items():
        sizes = dict(zip(dims_of(OUTPUTS[name], series), shape, strict=True))
        outputs[name] = picked(blocks, name, sizes, OUTPUTS[name].dtype, plan.token)
    return outputs
