"""`Reconstructions`: the fits of several variables, used as one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, wraps
from os import PathLike
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.order import Ordered, ordered_pairs
from geosph.conventions.sources import source_files, traced
from geosph.errors import GeosphError, counted, listing, suggestion, warn
from geosph.output.writing import Batch
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.saving import storage
from geosph.reconstruction.series import Resample

# Each variable keeps its own, so these come as a dict, which `fit` takes back.
_KEPT_APART = ("history", "smoothing", "networks")


def for_variable(options: Mapping[str, Any], name: str, names: Sequence[str]) -> dict[str, Any]:
    """An option that is a dict by variable gives each its own, and those that it lacks the default."""
    found = {}
    for key, value in options.items():
        is_by_variable = isinstance(value, dict | Reconstructions) and len(value) and set(value) <= set(names)
        if not is_by_variable:
            found[key] = value
        elif name in value:
            found[key] = value[name]
    return found


class Reconstructions:
    """The fits of several variables. Made by `fit` with a list of names, or by `load_reconstruction`.

    It has the methods of a `Reconstruction`, and their results are one Dataset or one table. An argument that is a dict
    by variable gives each its own. ``fits["tmin"]`` is one fit. A minimum stays at or below its maximum, and a dew
    point at or below its temperature.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fits = geosph.fit(sondes, ["z500", "t500"])
    >>> list(fits.to_grid(10.0))
    ['z500', 't500']
    """

    def __init__(self, parts: Mapping[str, Any], loaded_from: Sequence[str] = (), replaces: Sequence[str] = ()) -> None:
        self._parts = dict(parts)
        self._loaded_from = loaded_from
        self._replaces = replaces

    def __getitem__(self, name: str) -> Any:
        if name not in self._parts:
            raise GeosphError(f"There is no fit of {name!r}.{suggestion(name, self)} These are {listing(self, 12)}.")
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __dir__(self) -> list[str]:
        return [name for name in dir(self._first) if not name.startswith("_")]

    def __repr__(self) -> str:
        return "\n".join(map(repr, self._parts.values()))

    @property
    def _first(self) -> Any:
        return next(iter(self._parts.values()))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(type(self._first), name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        member = getattr(type(self._first), name)
        if not isinstance(member, property):
            return wraps(member)(partial(self._call, name))
        found = {variable: getattr(part, name) for variable, part in self._parts.items()}
        return found if name in _KEPT_APART else self._together(found)

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        found = {}
        for name, part in self._parts.items():
            in_turn = for_variable({str(i): argument for i, argument in enumerate(arguments)}, name, list(self))
            found[name] = getattr(part, method)(*in_turn.values(), **for_variable(options, name, list(self)))
        result = self._together(found)
        if method == "extend":
            return self._followed(result)
        return _in_order(result, self._pairs) if method in ("at", "to_grid", "area_mean") else result

    def _followed(self, extended: "Reconstructions") -> "Reconstructions":
        extended._tell_of_crossed(since=self)
        return Reconstructions(extended._parts, replaces=self._replaces or self._loaded_from)

    def _extended(self, obs: xr.Dataset, given: dict[str, Any], **how: bool) -> "Reconstructions":
        parts = {name: part._extended(obs, given, **how) for name, part in self._parts.items()}
        return self._followed(Reconstructions(parts))

    def _together(self, found: dict[str, Any]) -> Any:
        first = next(iter(found.values()))
        if isinstance(first, Reconstruction | Resample | Exceedance):
            return Reconstructions(found)
        if isinstance(first, pd.DataFrame):
            alike = {name: table.rename(columns={name: "mean", f"{name}_std": "std"}) for name, table in found.items()}
            return pd.concat(alike, names=["variable"])
        if isinstance(first, xr.DataArray):
            return _merged({name: array.to_dataset(name=name) for name, array in found.items()})
        if isinstance(first, xr.Dataset):
            return _merged(found)
        return first if isinstance(first, Mapping) and all(first == other for other in found.values()) else found

    @property
    def _pairs(self) -> list[Ordered]:
        """An anomaly, a trend or a chance has no such order."""
        fields = [part._field for part in self._parts.values() if isinstance(part, Reconstruction)]
        return ordered_pairs([field.fit.quantity for field in fields if field.quantity.kind is field.fit.quantity.kind])

    def _crossed(self) -> dict[str, xr.DataArray]:
        found: dict[str, xr.DataArray] = {}
        for low, high, factor, shift in self._pairs:
            below, above = (self[name].stations["observed"].reset_coords(drop=True) for name in (low, high))
            is_crossed = below * factor + shift > above + 1e-6 * abs(above)
            for name in (low, high):
                found[name] = found.get(name, False) | is_crossed
        return found

    def _tell_of_crossed(self, since: "Reconstructions | None" = None) -> None:
        """Of the reports that are in memory; and only of the later ones, in a record that was extended `since`."""
        crossed = {name: flags for name, flags in self._crossed().items() if not flags.chunks}
        for name, flags in crossed.items():
            new = flags[since._first._field.slices.shape[0] :] if since else flags
            if new.any():
                stations = new["station"].values[new.any(new.dims[:-1]).values]
                warn(
                    f"{listing(crossed)} are out of order in {counted(int(new.sum()), 'report')}, at station "
                    f"{listing(stations, 3)}. stations['{name}_crossed'] marks them: correct or mask them."
                )
                return

    @property
    def stations(self) -> xr.Dataset:
        """Each fit's table, as ``<name>_observed`` and so on. ``<name>_crossed`` marks what is out of order."""
        tables = {name: part.stations for name, part in self._parts.items()}
        for name, flags in self._crossed().items():
            tables[name]["crossed"] = flags.assign_attrs(long_name="report is out of order with another variable's")
        return _merged(tables)

    def compute(self, **options: Any) -> "Reconstructions":
        """Fit every slice of every variable now, from one reading of the reports.

        Parameters
        ----------
        **options
            For `dask.compute`, such as `scheduler`.

        Returns
        -------
        Reconstructions
            The same fields. Their results no longer repeat the fits.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> geosph.fit(sondes, ["z500", "t500"]).compute().diagnostics["t500_status"].item()
        0
        """
        lazy = {key: array for name in self for key, array in self[name]._field.fit.lazy_arrays.items()}
        done = dict(zip(lazy, dask.compute(*lazy.values(), **options), strict=True))

        def known(*arrays: Any) -> tuple[Any, ...]:
            return tuple(done[array.name] for array in arrays)

        parts = {name: part._through(known, {}) for name, part in self._parts.items()}
        return Reconstructions(parts, self._loaded_from, self._replaces)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all the fits to one NetCDF file, for `load_reconstruction`.

        Parameters
        ----------
        path : str or Path
            Where to write, as for `Reconstruction.save`.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> geosph.fit(sondes, ["z500", "t500"]).save("fits.nc")
        >>> geosph.load_reconstruction("fits.nc")["t500"].name
        't500'
        """
        with Batch() as batch:
            self._save_in(batch, path)

    def _save_in(self, batch: Batch, path: str | PathLike[str]) -> None:
        sources = sorted({source for part in self._parts.values() for source in part._sources})
        data = storage.encode_several({name: part._field for name, part in self._parts.items()})
        batch.record(traced(data, sources), path, self._replaces)

    def write_rejected(self, path: str | PathLike[str]) -> None:
        """Write each variable's rejected reports as CSV.

        Parameters
        ----------
        path : str or Path
            Each file has its variable's name added to this, as in ``rejected_tmin.csv``.

        Examples
        --------
        >>> import geosph
        >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
        >>> geosph.fit(sondes, ["z500", "t500"]).write_rejected("rejected.csv")
        """
        for name, part in self._parts.items():
            part.write_rejected(path_for(path, name))


def path_for(path: str | PathLike[str], name: str) -> Path:
    """For an output that holds one of several variables."""
    return Path(path).with_stem(f"{Path(path).stem}_{re.sub(r'[^0-9A-Za-z]+', '_', name)}")


def _merged(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """What is not named after its variable already gets that name in front. So do the attributes that differ."""
    renamed = []
    for name, result in results.items():
        renamed.append(
            result.rename({key: f"{name}_{key}" for key in result.data_vars if not f"{key}_".startswith(f"{name}_")})
        )
    merged = xr.merge(renamed, compat="override", join="outer", combine_attrs="override")
    shared = next(iter(results.values())).attrs
    shared = {key: value for key, value in shared.items() if all(r.attrs.get(key) == value for r in results.values())}
    for result in renamed:
        apart = {key: value for key, value in result.attrs.items() if key not in shared and key != "title"}
        for key in result.data_vars:
            merged[key].attrs = result[key].attrs | apart
    title = {"title": f"{', '.join(results)} from scattered observations"} if shared else {}
    merged.attrs = shared | title
    return traced(merged, source_files(*results.values()))


def _in_order(result: xr.Dataset, pairs: Sequence[Ordered]) -> xr.Dataset:
    """Each value goes half way between the highest that should be below it, and the lowest that should be above."""
    values = {name: result.variables[name] for pair in pairs for name in pair[:2] if name in result}
    highest = dict(values)
    lowest = dict(values)
    for low, high, factor, shift in (pair for pair in pairs if {*pair[:2]} <= set(values)):
        highest[high] = np.maximum(highest[high], (values[low] * factor + shift).fillna(-np.inf))
        lowest[low] = np.minimum(lowest[low], ((values[high] - shift) / factor).fillna(np.inf))
    return result.assign(
        {name: old.copy(data=((highest[name] + lowest[name]) / 2).data) for name, old in values.items()}
    )
