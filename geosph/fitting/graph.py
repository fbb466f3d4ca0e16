"""The dask graph of a fit."""

from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np

from geosph.core.solving import Method
from geosph.core.station_space import LARGEST_UNION
from geosph.fitting.problem import Problem
from geosph.fitting.tasks import Job, fit_block, share
from geosph.reconstruction.schema import OUTPUTS

Chunks = tuple[tuple[int, ...], ...]


def block_chunks(problem: Problem, method: Method) -> Chunks:
    """Chunks of the slice dimensions: the data's own, split where they are more than one task should take."""
    stations = problem.observed.sizes["station"]
    room = 128 if method.smoothing is None else 4 if stations > LARGEST_UNION else 32
    room = max(1, min(room, 2**23 // (method.degree + 1) ** 2, 2**22 // stations))
    own = problem.observed.chunks or [(size,) for size in problem.observed.shape]
    chunks = []
    for sizes in own[:-1]:
        pieces = [len(piece) for size in sizes if size for piece in np.array_split(np.empty(size), ceil(size / room))]
        chunks.append(tuple(pieces))
        room = max(1, room // max(pieces))
    return tuple(chunks)


def _pick(outputs: dict[str, Any], name: str) -> Any:
    return outputs[name]


def build(problem: Problem, job: Job, chunks: Chunks) -> dict[str, da.Array]:
    """The outputs as lazy arrays. What is the same for all slices is in the graph once."""
    index = tuple(f"slice{i}" for i in range(len(chunks)))
    numbers = np.arange(problem.count).reshape(problem.shape)
    arguments: list[Any] = [
        dask.delayed(share)(
            dask.delayed(job, name=f"job-{job.token}", traverse=False), dask_key_name=f"share-{job.token}"
        ),
        None,
    ]
    arguments += [da.from_array(numbers, chunks, name=f"slices-{job.token}"), index]
    for i, array in enumerate(problem.arrays):
        own = (*chunks, -1)[-array.ndim :]
        lazy = (
            array.rechunk(own)
            if isinstance(array, da.Array)
            else da.from_array(array, own, name=f"input{i}-{job.token}")
        )
        arguments += [lazy, (*index, "station")[-array.ndim :]]
    blocks = da.blockwise(
        fit_block,
        index,
        *arguments,
        concatenate=True,
        meta=np.empty((0,) * len(index), object),
        name=f"fit-{job.token}",
    )

    sizes = {
        "station": problem.observed.sizes["station"],
        "coefficient": (job.method.degree + 1) ** 2,
        "covariate": len(job.names.covariates),
        "slope_coefficient": (job.method.slope_degree + 1) ** 2,
    }
    return {
        name: da.blockwise(
            _pick,
            (*index, *output.dims),
            blocks,
            index,
            name,
            None,
            new_axes={dim: sizes[dim] for dim in output.dims},
            meta=np.empty((0,) * (len(index) + len(output.dims)), output.dtype),
            name=f"{name}-{job.token}",
        )
        for name, output in OUTPUTS.items()
    }
