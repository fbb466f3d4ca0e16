"""From a Series to its lazy fit with a time scale."""

import uuid
from dataclasses import replace
from math import ceil, prod
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from geosph.errors import warn
from geosph.fitting import alerts, graph
from geosph.fitting.outputs import OUTPUTS, assemble, dims_of
from geosph.fitting.running import known_block
from geosph.fitting.series import Series
from geosph.fitting.spacetime.choosing import Timed
from geosph.fitting.spacetime.tasks import WindowPlan, fit_block
from geosph.fitting.spacetime.timing import has_dates, usual_step
from geosph.reconstruction.terms.spacetime import SpaceTimeSurface
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.synthesis import BY_SITE

_FEWEST_SLICES, _MOST_SLICES, _CELLS_A_BLOCK = 4, 64, 2**20


def _time_chunks(series: Series, plan: WindowPlan) -> tuple[int, ...]:
    """Whole groups of slices, whatever the chunks of the data, and as many blocks for every core."""
    count, group = series.shape[0], plan.timed.settings.group
    most = int(np.clip(_CELLS_A_BLOCK // plan.slots, _FEWEST_SLICES, _MOST_SLICES))
    tasks = ceil(count / (most * CPU_COUNT)) * CPU_COUNT
    size = group * ceil(max(_FEWEST_SLICES, count / tasks) / group)
    return tuple(np.diff(np.r_[0:count:size, count]).tolist())


def _with_halo(array: Any, runs: list[slice], further: int, name: str) -> da.Array:
    """One chunk for each run of slices and each level."""
    chunks = (-1, *[1] * further, *[-1] * (array.ndim - 1 - further))
    if not isinstance(array, da.Array):
        return da.concatenate(
            [da.from_array(array[run], chunks, name=f"{name}-{run.start}-{i}") for i, run in enumerate(runs)]
        )
    return da.concatenate([array[run].rechunk(chunks) for run in runs])


def _blocks(series: Series, plan: WindowPlan, sizes: tuple[int, ...]) -> da.Array:
    lags, ends, further = plan.timed.settings.lags, np.cumsum(sizes), len(series.dims) - 1
    runs = [slice(max(end - size - lags, 0), min(end + lags, ends[-1])) for size, end in zip(sizes, ends, strict=True)]
    is_own = [np.isin(np.r_[run], np.arange(end - size, end)) for run, size, end in zip(runs, sizes, ends, strict=True)]
    index, numbers = tuple(f"slice{i}" for i in range(1 + further)), np.arange(series.count).reshape(series.shape)
    arguments: list[Any] = [dask.delayed(plan, name=f"plan-{plan.token}", traverse=False), None]
    arguments += [_with_halo(numbers, runs, further, f"slices-{plan.token}"), index]
    arguments += [
        da.from_array(np.concatenate(is_own), (tuple(map(len, is_own)),), name=f"own-{plan.token}"),
        index[:1],
    ]
    for i, array in enumerate(series.arrays.values()):
        name = f"input{i}-{plan.token}"
        if array.ndim == 1:
            arguments += [da.from_array(array, -1, name=name), ("station",)]
        else:
            arguments += [_with_halo(array, runs, further, name), (*index, *series.site_dims)]
    meta = np.empty((0,) * len(index), object)
    return da.blockwise(
        fit_block,
        index,
        *arguments,
        concatenate=True,
        adjust_chunks={index[0]: sizes},
        meta=meta,
        name=f"fit-{plan.token}",
    )


def _outputs(series: Series, plan: WindowPlan) -> dict[str, xr.Variable]:
    """Those of any fit, with the field's own arrays along the slots; and where and how sure those are."""
    slots = {"station": plan.slots}
    of_sites = {dim: series.observed.sizes[dim] for dim in series.site_dims} | slots
    wanted: dict[str, tuple[dict[Any, int], type]] = {
        name: (
            of_sites if name in BY_SITE else dict(zip(dims_of(OUTPUTS[name], series), shape, strict=True)),
            OUTPUTS[name].dtype,
        )
        for name, shape in graph.output_shapes(series, plan.method).items()
    }
    wanted |= {
        "site_used": (of_sites, bool),
        "site_exact": (of_sites, bool),
        "site_weight": (slots, float),
        "site_level": ({}, float),
    }
    moving = () if plan.steady else ("lat", "lon", *(f"covariate_{k}" for k in range(len(series.covariates))))
    wanted |= {f"site_{name}": (slots, float) for name in moving}
    shapes = {name: tuple(sizes.values()) for name, (sizes, _) in wanted.items()}
    blocks = _blocks(series, replace(plan, output_shapes=shapes), _time_chunks(series, plan))
    return {
        name: xr.Variable((*series.dims, *sizes), graph.picked(blocks, name, sizes, dtype, plan.token))
        for name, (sizes, dtype) in wanted.items()
    }


def fit_in_time(series: Series, timed: Timed) -> tuple[xr.Dataset, SpaceTimeSurface]:
    """The table of reports and the term, both lazy. `series` is sorted in time."""
    method = timed.settings.method
    found = alerts.about_data(known_block(series), method, whole=True) if series.in_memory else {}
    for message in (message for topic, message in found.items() if topic != "few"):
        warn(message)
    plan = WindowPlan(
        uuid.uuid4().hex, series.layout, tuple(series.arrays), timed, prod(series.shape[1:]), frozenset(found)
    )
    outputs = _outputs(series, plan)
    reports, surface = assemble(series, method, {name: own.data for name, own in outputs.items()})
    reported, noise = surface.sites, replace(surface.noise, level=outputs["site_level"])
    covariates = {
        name: xr.Variable(own.dims, own.data, given.attrs)
        if (own := outputs.get(f"site_covariate_{k}")) is not None
        else given
        for k, (name, given) in enumerate(reported.covariates.items())
    }
    places = outputs.get("site_lat", reported.lat), outputs.get("site_lon", reported.lon)
    sites = Stations(*places, outputs["site_used"], outputs["site_exact"], covariates)
    inner = replace(surface, sites=sites, noise=StationNoise(outputs["site_level"], outputs["site_weight"]))
    return reports, SpaceTimeSurface(inner, method, reported, noise, usual_step(timed.times), has_dates(series))
