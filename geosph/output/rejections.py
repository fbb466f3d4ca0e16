"""The rejected reports as CSV."""

import csv
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from geosph.conventions.sources import source_files
from geosph.core.sphere import Array
from geosph.output.atomic import explaining
from geosph.output.tables import as_cell
from geosph.output.writing import Batch

_COLUMNS = ("lat", "lon", "observed", "fitted", "residual")


class RejectionTable:
    """Gathers only the rejected reports, block by block, so that a long series takes no memory."""

    def __init__(self, stations: xr.Dataset) -> None:
        self._stations = stations
        self._rows: list[tuple[tuple[int, ...], Array]] = []

    def write_in(self, batch: Batch, path: str | PathLike[str]) -> None:
        stations = self._stations
        rejected = self._stations["rejected"].variable
        target, temporary = batch.reserve(path, source_files(stations))
        parts = [
            stations[name].variable.set_dims(dict(rejected.sizes)).data.astype(float)
            for name in ("rejected", *_COLUMNS)
        ]
        table = np.stack(parts, axis=-1)
        batch.feed(table.rechunk({-1: -1}) if hasattr(table, "rechunk") else table, self._gather)
        batch.finally_run(lambda: self._write(target, temporary))

    def _gather(self, place: tuple[slice, ...], block: Array) -> None:
        start = [part.start for part in place[:-1]]
        self._rows += [
            (tuple(index + start), block[tuple(index)][1:].copy()) for index in np.argwhere(block[..., 0] > 0)
        ]

    def _write(self, target: Path, temporary: Path) -> None:
        stations = self._stations
        dims = self._stations["rejected"].dims
        axes = [stations[dim].values for dim in dims]
        packed = (
            stations["station_id"].transpose(*dims).values
            if "station_id" in stations and stations["station_id"].ndim == len(dims) > 1
            else None
        )
        with explaining(target), open(temporary, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*(as_cell(str(dim)) for dim in dims), *_COLUMNS])
            for index, numbers in sorted(self._rows, key=lambda row: row[0]):
                labels = [axis[i] for axis, i in zip(axes, index, strict=True)]
                labels[-1] = labels[-1] if packed is None else packed[index]
                cells = map(as_cell, labels)
                writer.writerow([*cells, *(f"{number:.7g}" for number in numbers)])
