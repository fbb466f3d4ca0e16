"""Saying which stations are exact: by id, by mask, or by one of the paper's two rules."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.harmonics.basis import check_degree
from geosph.core.paper.antipodal import antipodal_points
from geosph.core.paper.fekete import fekete_points, paper_degrees
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, suggestion
from geosph.observations.conforming import conform
from geosph.observations.files import expand
from geosph.observations.id_lists import read_ids
from geosph.observations.reports import as_text


@dataclass(frozen=True)
class Fekete:
    """Choose (m+1)² well-spread exact stations: approximate Fekete points of degree m.

    With no m, the paper's rule gives one from the number of stations. The stations in `include` come
    first. In a series with gaps, the choice is among the stations that report most often.
    """

    m: int | None = None
    include: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.m is not None:
            check_degree(self.m)


@dataclass(frozen=True)
class Antipodal:
    """Choose exact stations in antipodal pairs, by Algorithm 1 of the paper, for the fit's degree or this one."""

    degree: int | None = None


Exact = Fekete | Antipodal | xr.DataArray | Array | Iterable[Any] | str | os.PathLike[str]


def mark_exact(obs: xr.Dataset, exact: Exact) -> xr.Dataset:
    """The Dataset with a boolean variable `exact`, which `fit` uses unless told otherwise.

    `exact` is a list of ids, the `Path` of a file that lists them, a boolean array over station or over
    (time, station), or a selector: `Fekete(m)` or `Antipodal(degree)`.

    >>> obs = xr.Dataset(coords={"station": ["a", "b"], "lat": ("station", [0, 9]), "lon": ("station", [0, 9])})
    >>> mark_exact(obs, ["b"]).exact.values
    array([False,  True])
    """
    obs = conform(obs)
    series = [v for name, v in obs.data_vars.items() if "station" in v.dims and v.dtype.kind == "f" and name != "exact"]
    widest = max(series, key=lambda variable: variable.ndim, default=obs["lat"])
    return obs.assign(exact=exact_flags(obs, exact, widest, None).assign_attrs(long_name="station is matched exactly"))


def exact_flags(obs: xr.Dataset, exact: Exact | None, values: xr.DataArray, degree: int | None) -> xr.DataArray:
    """Booleans over station and perhaps over slices. A selector looks at where `values` has gaps."""
    if exact is None:
        exact = obs.get("exact", ())
    if isinstance(exact, Fekete | Antipodal):
        return xr.DataArray(_select(obs, exact, values, degree), dims="station")
    if isinstance(exact, os.PathLike):
        exact = read_ids(expand(exact)[0], set(_ids(obs).values.ravel()))
    if isinstance(exact, xr.DataArray) and (exact.dtype == bool or exact.name == "exact"):
        return aligned(exact.fillna(0).astype(bool), values, "exact", False)
    if isinstance(exact, pd.Series) and exact.dtype == bool and exact.index.inferred_type == "string":
        exact = exact.index[exact]
    single = isinstance(exact, str | int | np.integer)
    given: Array = np.atleast_1d(exact if single or hasattr(exact, "shape") else list(exact))  # type: ignore[arg-type]
    if given.dtype == bool:
        return aligned(given, values, "exact", False)
    return _with_ids(obs, as_text(given.ravel()))


def aligned(given: Any, values: xr.DataArray, what: str, fill: Any) -> xr.DataArray:
    """A per-station array with the labels of `values`. A bare one is over station, or (slices..., station)."""
    if not isinstance(given, xr.DataArray):
        given = given if hasattr(given, "dask") else np.asarray(given)
        orders = [("station",), ("time", "station"), values.transpose(..., "station").dims, values.dims]
        dims = next((d for d in orders if tuple(values.sizes.get(dim) for dim in d) == given.shape), None)
        if dims is None:
            raise GeosphError(
                f"{what} has shape {given.shape}, but the data have {dict(values.sizes)}. Give one value per station."
            )
        return xr.DataArray(given, dims=dims)
    if "station" not in given.dims and len(foreign := set(given.dims) - set(values.dims)) == 1:
        given = given.rename({foreign.pop(): "station"})
    if "station" not in given.dims or not set(given.dims) <= set(values.dims):
        raise GeosphError(f"{what} is on {given.dims}, but the data are on {values.dims}. Give one value per station.")
    given = given.reset_coords(drop=True)
    for dim in given.dims:
        if dim in given.indexes and dim in values.indexes and not given.indexes[dim].equals(values.indexes[dim]):
            given = given.assign_coords(station=as_text(given["station"].values)) if dim == "station" else given
            if not given.indexes[dim].isin(values.indexes[dim]).any():
                raise GeosphError(f"{what} shares no {dim} label with the data. Give it the same coordinate.")
            given = given.reindex({dim: values.indexes[dim]}, fill_value=fill)
        elif given.sizes[dim] != values.sizes[dim]:
            raise GeosphError(
                f"{what} has {given.sizes[dim]} values along {dim}, but the data have {values.sizes[dim]}."
            )
    return xr.DataArray(given.variable.to_base_variable())


def _ids(obs: xr.Dataset) -> xr.DataArray:
    """The id of each station, or of each report where reports are packed."""
    packed = "station_id" in obs.coords and obs["station_id"].ndim > 1
    return xr.DataArray(obs["station_id" if packed else "station"].variable.to_base_variable())


def _with_ids(obs: xr.Dataset, wanted: Array) -> xr.DataArray:
    ids = _ids(obs)
    if not len(wanted):
        return xr.DataArray(np.zeros(obs.sizes["station"], bool), dims="station")
    known = pd.Index(ids.values.ravel(), dtype=object)
    if len(unknown := wanted[~pd.Index(wanted, dtype=object).isin(known)]):
        hint = suggestion(unknown[0], known.unique())
        if os.path.isfile(unknown[0]):
            hint = " To read ids from that file, pass it as a pathlib.Path."
        raise GeosphError(
            f"No station has the id {listing(unknown)}.{hint} Ids are text, such as {listing(known[:3])}: correct "
            "the exact list, or take them out of it."
        )
    return xr.DataArray(known.isin(wanted).reshape(ids.shape), dims=ids.dims)


def _select(obs: xr.Dataset, rule: Fekete | Antipodal, values: xr.DataArray, degree: int | None) -> Array:
    if obs["lat"].ndim > 1:
        raise GeosphError(f"{type(rule).__name__} needs stations that do not move. List the exact ids instead.")
    lat, lon = obs["lat"].values.astype(float), obs["lon"].values.astype(float)
    share = values.notnull().mean([dim for dim in values.dims if dim != "station"]).values * np.isfinite(lat + lon)
    chosen = np.zeros(len(lat), bool)
    if isinstance(rule, Antipodal):
        degree = degree if rule.degree is None else rule.degree
        if degree is None:
            raise GeosphError("Algorithm 1 depends on the degree of the fit. Give it, as in Antipodal(degree=13).")
        chosen[antipodal_points(lat=lat, lon=lon, degree=degree)] = True
        return chosen
    m = paper_degrees(int((share > 0).sum()))[0] if rule.m is None else rule.m
    insisted = _with_ids(obs, as_text(np.atleast_1d(rule.include))).values
    for least in (0.9, 0.7, 0.4, 0):
        candidates = np.flatnonzero((share > least * share.max()) | insisted)
        if len(candidates) >= 4 * (m + 1) ** 2:
            break
    include = np.flatnonzero(insisted[candidates])
    chosen[candidates[fekete_points(lat=lat[candidates], lon=lon[candidates], degree=m, include=include)]] = True
    return chosen
