"""`--variable` and `--select`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from geosph.errors import GeosphError, listing
from geosph.labels import value_label


def only_variable(obs: xr.Dataset, variable: str | None) -> str:
    names = [str(name) for name, v in obs.data_vars.items() if v.dtype.kind in "iuf"]
    if variable is None and len(names) != 1:
        raise GeosphError(f"Choose a variable with --variable. The data have {listing(names, 20) or 'none'}.")
    return variable or names[0]


def selected(labelled: xr.Dataset, select: Sequence[str]) -> dict[str, Any]:
    """Indexers for `isel`. A label may be part of a date, or a range as FIRST/LAST."""
    indexers = {}
    for item in select:
        dim, _, label = item.partition("=") if "=" in item else ("time", "", item)
        if dim not in labelled.dims or dim == "station":
            raise GeosphError(
                f"--select {item}: there is no slice dimension {dim!r}. Write, for example, time=2020-07."
            )
        axis = labelled[dim]
        first, _, last = label.partition("/")
        try:
            ends = [float(end) if axis.dtype.kind in "iuf" else end for end in (first, last or first)]
            if axis.dtype.kind in "iuf":
                found = np.flatnonzero((axis >= min(ends)) & (axis <= max(ends)))
            else:
                found = np.arange(axis.size)[labelled.indexes[dim].slice_indexer(*ends)]
        except (KeyError, TypeError, ValueError):
            found = np.empty(0, int)
        if not len(found):
            raise GeosphError(
                f"--select {item} matches no slice. {dim} runs from {value_label(axis.values[0])} to "
                f"{value_label(axis.values[-1])}."
            )
        indexers[dim] = slice(found[0], found[-1] + 1) if np.ptp(found) + 1 == len(found) else found
    return indexers
