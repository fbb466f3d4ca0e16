"""Further dimensions of reports, such as levels, members and forecast steps.

Each is a column of labels among the rows. While the rows are laid out, every combination of labels counts as a time of
its own, so that binning and merging never mix two levels. Afterwards those times are folded into dimensions.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.observations.notes import Notes

# Among a variable's attributes while it is a column: the further dimensions that it has.
ALONG = "_along"


def column_of(axis: str) -> str:
    return f"_label along {axis}"


@dataclass(frozen=True)
class Axis:
    """`labels` are in the source's order. Where it had none, they only count; and a scalar one is no dimension yet."""

    labels: xr.Variable
    is_labelled: bool = True
    is_scalar: bool = False

    def joined(self, other: "Axis") -> "Axis":
        labels = pd.unique(np.r_[self.labels.values, other.labels.values])
        if len(labels) > self.labels.size and labels.dtype.kind in "iufm":
            is_falling = self.labels.size > 1 and self.labels.to_index().is_monotonic_decreasing
            labels = np.sort(labels)[:: -1 if is_falling else 1]
        variable = xr.Variable(self.labels.dims, labels, self.labels.attrs)
        return Axis(variable, self.is_labelled, self.is_scalar and other.is_scalar)


class Folding:
    """For rows in these `cells`, which number each pair of a time and a station."""

    def __init__(self, rows: pd.DataFrame, axes: Mapping[str, Axis], cells: Array, notes: Notes) -> None:
        self._axes: dict[str, Axis] = {}
        self._scalars: dict[str, xr.Variable] = {}
        self.number = np.zeros(len(rows), np.int64)
        for name, axis in sorted(axes.items(), key=lambda item: item[1].is_scalar):
            codes = axis.labels.to_index().get_indexer(rows[column_of(name)].to_numpy())
            if axis.is_scalar and axis.labels.size == 1 and (codes == 0).all():
                self._scalars[name] = axis.labels[0]
            elif axis.is_scalar and not _tells_apart(cells * self.count + self.number, codes):
                notes.add(f"Left out, as it differs from file to file: {name!r}.")
            elif (codes < 0).any():
                raise GeosphError(f"Some of the files have a dimension {name!r} and some do not. Open them separately.")
            else:
                self._axes[name] = axis
                self.number = self.number * axis.labels.size + codes

    @property
    def count(self) -> int:
        return prod(axis.labels.size for axis in self._axes.values())

    def folded(self, obs: xr.Dataset) -> xr.Dataset:
        variables = {name: self._fold(variable) for name, variable in obs.variables.items()}
        labels = {name: axis.labels for name, axis in self._axes.items() if axis.is_labelled} | self._scalars
        return xr.Dataset(variables, labels).set_coords(list(obs.coords))

    def _fold(self, variable: xr.Variable) -> xr.Variable:
        along = variable.attrs.pop(ALONG, ())
        if "time" not in variable.dims or not self._axes:
            return variable
        sizes = {name: axis.labels.size for name, axis in self._axes.items()}
        table = variable.values.reshape(-1, *sizes.values(), variable.shape[-1])
        folded = xr.Variable(("time", *sizes, "station"), table, variable.attrs, variable.encoding)
        for name in sizes:
            if name not in along:
                folded = _without_copies(folded, name)
        return folded


def _tells_apart(cells: Array, codes: Array) -> bool:
    pairs = pd.DataFrame({"cell": cells, "code": codes}).drop_duplicates()
    return bool(pairs["cell"].duplicated().any())


def _without_copies(variable: xr.Variable, dim: Any) -> xr.Variable:
    """Without a dimension along which it was only repeated."""
    table = np.moveaxis(variable.values, variable.get_axis_num(dim), 0)
    known = table != "" if table.dtype == object else pd.notna(table)
    first = np.take_along_axis(table, known.argmax(axis=0)[None], axis=0)[0]
    return variable.isel({dim: 0}).copy(data=first) if (table == first)[known].all() else variable
