"""Saying which stations are exact: by id, by mask, or by one of the paper's two rules."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.alignment import aligned, are_ids, as_ids
from geosph.conventions.stations import conform, with_lasting_exact
from geosph.conventions.text import as_text
from geosph.core.harmonics.basis import check_degree
from geosph.core.paper.antipodal import antipodal_points
from geosph.core.paper.fekete import fekete_points, paper_degrees
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, suggestion, warn
from geosph.fitting.exact.id_lists import read_ids
from geosph.observations.files.contents import expand


@dataclass(frozen=True)
class Fekete:
    """Choose (m+1)² well-spread exact stations: approximate Fekete points of degree m.

    In a series with gaps, the choice is among the stations that report most often.

    Parameters
    ----------
    m : int, optional
        By default, the paper's rule gives it from the number of stations.
    include : list of str or Path
        Stations that come first: their ids, or the path of a file of them.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> int(geosph.mark_exact(sondes, geosph.Fekete(3))["exact"].sum())
    16
    """

    m: int | None = None
    include: Sequence[str] | os.PathLike[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.m is not None:
            check_degree(self.m)


@dataclass(frozen=True)
class Antipodal:
    """Choose exact stations in antipodal pairs, by Algorithm 1 of the paper.

    The network must have such pairs.

    Parameters
    ----------
    degree : int, optional
        The degree to choose them for. By default, the fit's.

    Examples
    --------
    >>> import geosph
    >>> import xarray as xr
    >>> lat, lon = geosph.core.antipodal_completion(**geosph.core.fibonacci_nodes(30)._asdict())
    >>> network = xr.Dataset(coords={"lat": ("station", lat), "lon": ("station", lon)})
    >>> int(geosph.mark_exact(network, geosph.Antipodal(4))["exact"].sum())
    16
    """

    degree: int | None = None


Exact = Fekete | Antipodal | xr.DataArray | Array | Iterable[Any] | str | os.PathLike[str]


def mark_exact(obs: xr.Dataset, exact: Exact) -> xr.Dataset:
    """Record in a Dataset which stations `fit` is to match exactly.

    Parameters
    ----------
    obs : Dataset
        The reports.
    exact : list of str, Path, array of bool, Fekete or Antipodal
        Ids, the `Path` of a file that lists them, a boolean array over station or over (time, station), or a selector.

    Returns
    -------
    Dataset
        With a boolean variable `exact`. Over station alone it is a coordinate, which arithmetic and `where` leave
        alone.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> bool(geosph.mark_exact(sondes, ["89009"])["exact"].sel(station="89009"))
    True
    """
    obs = conform(obs)
    series = [v for name, v in obs.data_vars.items() if "station" in v.dims and v.dtype.kind == "f" and name != "exact"]
    widest = max(series, key=lambda variable: variable.ndim, default=obs["lat"])
    flags = settle_exact(obs, exact, widest, None).flags.assign_attrs(long_name="station is matched exactly")
    return with_lasting_exact(obs.drop_vars("exact", errors="ignore").assign(exact=flags))


@dataclass(frozen=True)
class ExactSet:
    """Booleans over station and perhaps over slices, and the ids of the stations that are exact in any slice."""

    flags: xr.DataArray
    ids: tuple[str, ...]


def settle_exact(obs: xr.Dataset, exact: Exact | None, values: xr.DataArray, degree: int | None) -> ExactSet:
    """From any way of saying which stations are exact. A selector looks at where `values` has gaps."""
    if isinstance(exact, Fekete | Antipodal):
        flags = xr.DataArray(_select(obs, exact, values, degree), dims="station")
    else:
        flags = _flags(obs, obs.get("exact", ()) if exact is None else exact, values)
    ever = flags.any([dim for dim in flags.dims if dim != "station"]).values
    ids = _ids(obs)
    if ids.ndim > 1 and flags.dims == ids.dims:
        names = np.unique(ids.values[flags.values])
    else:
        names = obs["station"][ever].values
    return ExactSet(flags, tuple(map(str, names)))


def _flags(obs: xr.Dataset, exact: Any, values: xr.DataArray) -> xr.DataArray:
    """From a mask, a list of ids, or a file of them."""
    if isinstance(exact, os.PathLike):
        exact = read_ids(expand(exact)[0], set(_ids(obs).values.ravel()))
    if isinstance(exact, Mapping) and all(isinstance(flag, bool | np.bool_) for flag in exact.values()):
        exact = pd.Series(exact, dtype=bool).rename_axis("station")
    if not hasattr(exact, "shape"):
        exact = np.atleast_1d(exact if isinstance(exact, str | int) else list(exact))
    if not _is_mask(exact, obs.sizes["station"]):
        return _with_ids(obs, as_text(np.ravel(exact)))
    if isinstance(exact, pd.Series) and exact.index.inferred_type == "string":
        return _with_ids(obs, as_text(exact.index[exact.fillna(False).astype(bool)]))
    _warn_of_unknown(exact, values)
    flags = aligned(exact, values, "exact", 0).fillna(0).compute()
    if (odd := ~flags.isin((0, 1))).any():
        raise GeosphError(
            f"`exact` holds {flags.values[odd.values][0]:g}, where it can only be true or false. Arithmetic or "
            "averaging on the whole Dataset changes it too: do that first, and call mark_exact afterwards."
        )
    return flags != 0


def _warn_of_unknown(mask: Any, values: xr.DataArray) -> None:
    """Of the ids that a labelled mask marks, and that no station has."""
    if isinstance(mask, xr.DataArray) and "station" in mask.indexes and mask.indexes["station"].nlevels == 1:
        mask = (mask.fillna(0) != 0).any([dim for dim in mask.dims if dim != "station"]).to_series()
    elif isinstance(mask, pd.DataFrame):
        mask = mask.any()
    elif isinstance(mask, pd.Series) and mask.index.nlevels == 2:
        mask = mask.groupby(level="station" if "station" in mask.index.names else -1).any()
    if isinstance(mask, pd.Series) and are_ids(mask.index, values):
        marked = as_ids(mask.index, values)[mask.fillna(0).to_numpy(bool)]
        if len(unknown := marked[~pd.Index(marked).isin(values.indexes["station"])]):
            warn(f"No station has the id {listing(unknown)}, which `exact` marks. Correct it, or take it out.")


def _is_mask(exact: Any, stations: int) -> bool:
    """Booleans, perhaps with gaps; or a 0 or 1 for every station, which no list of ids would be."""
    if isinstance(exact, pd.DataFrame) or exact.dtype.kind == "b" or getattr(exact, "name", None) == "exact":
        if hasattr(exact, "dims"):
            return exact.dtype.kind not in "US"
        return not _holds_text(exact)
    if exact.dtype.kind not in "iufO" or _holds_text(exact):
        return False
    cells = pd.Series(np.ravel(exact)).dropna()
    is_for_all = stations in exact.shape or ((hasattr(exact, "index") or hasattr(exact, "dims")) and len(cells) > 2)
    return is_for_all and stations > 2 and bool(cells.isin((0, 1)).all())


def _holds_text(exact: Any) -> bool:
    return any(isinstance(cell, str | bytes) for cell in np.ravel(exact)[:100])


def _ids(obs: xr.Dataset) -> xr.DataArray:
    """The id of each station, or of each report where reports are packed."""
    packed = "station_id" in obs.coords and obs["station_id"].ndim > 1
    return xr.DataArray(obs["station_id" if packed else "station"].variable.to_base_variable())


def _with_ids(obs: xr.Dataset, wanted: Array) -> xr.DataArray:
    ids = _ids(obs)
    if not len(wanted):
        return xr.DataArray(np.zeros(obs.sizes["station"], bool), dims="station")
    for variable in (v for v in obs.variables.values() if v.attrs.get("cf_role") == "timeseries_id"):
        if variable.dims == ("station",) and not np.isin(wanted, ids.values).all():  # the index only numbers them
            ids = xr.DataArray(as_text(variable.values), dims="station")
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


def _fixed_position(angles: xr.DataArray, rule: Fekete | Antipodal) -> Array:
    """Joining files repeats a position for every slice, and leaves it missing where a file lacks the station."""
    repeated = [dim for dim in angles.dims if dim != "station"]
    if not repeated:
        return angles.values.astype(float)
    rows = angles.transpose(..., "station").values.reshape(-1, angles.sizes["station"]).astype(float)
    lowest = np.fmin.reduce(rows)
    if (np.fmax.reduce(rows) > lowest).any():
        raise GeosphError(f"{type(rule).__name__} needs stations that do not move. List the exact ids instead.")
    return lowest


def _select(obs: xr.Dataset, rule: Fekete | Antipodal, values: xr.DataArray, degree: int | None) -> Array:
    lat, lon = (_fixed_position(obs[name], rule) for name in ("lat", "lon"))
    share = values.notnull().mean([dim for dim in values.dims if dim != "station"]).values * np.isfinite(lat + lon)
    chosen = np.zeros(len(lat), bool)
    if isinstance(rule, Antipodal):
        if rule.degree is not None:
            degree = rule.degree
        if degree is None:
            raise GeosphError("Algorithm 1 depends on the degree of the fit. Give it, as in Antipodal(degree=13).")
        chosen[antipodal_points(lat=lat, lon=lon, degree=degree)] = True
        return chosen
    m = paper_degrees(int((share > 0).sum()))[0] if rule.m is None else rule.m
    insisted = _flags(obs, rule.include, values).values
    for least in (0.9, 0.7, 0.4, 0):
        candidates = np.flatnonzero((share > least * share.max()) | insisted)
        if len(candidates) >= 4 * (m + 1) ** 2:
            break
    # Of stations at one place the first is taken, and that must not depend on their order.
    candidates = candidates[np.argsort(obs["station"].values[candidates], kind="stable")]
    include = np.flatnonzero(insisted[candidates])
    chosen[candidates[fekete_points(lat=lat[candidates], lon=lon[candidates], degree=m, include=include)]] = True
    return chosen
