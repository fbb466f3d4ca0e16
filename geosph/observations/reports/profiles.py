"""Profiles, each of which has levels of its own, on levels that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.observations.notes import Notes
from geosph.observations.reports.axes import Axis, column_of
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.record import CODES, Reports, is_text

# For each further dimension, the levels that are wanted, or None for those that the reports have.
Levels = Mapping[str, Sequence[float] | None]

# Profiles share no levels if together they have so many times as many as the longest.
_SCATTERED = 3


def how_to_level(name: str, levels: Array) -> str:
    """The option, with two round levels that lie among these."""
    first, second = (float(f"{level:.2g}") for level in np.nanquantile(levels.astype(float), [0.4, 0.6]))
    wanted = list(dict.fromkeys([f"{first:g}", f"{second:g}"]))
    return f"along={{{name!r}: [{', '.join(wanted)}]}} (--along {name}={','.join(wanted)})"


def at_levels(reports: Reports, along: Levels, notes: Notes) -> Reports:
    for name, wanted in along.items():
        if name not in reports.axes:
            continue
        placing = [role for role in ("station", "time", "lat", "lon") if role in reports.rows]
        profiles = row_keys(reports.rows, [*placing, *(column_of(other) for other in reports.axes if other != name)])
        labels = reports.axes[name].labels
        is_numeric = labels.dtype.kind in "iuf"
        if wanted is not None and not is_numeric:
            raise GeosphError(f"{name!r} holds no numbers to interpolate between. Give along={name!r} alone.")
        if wanted is not None:
            reports = _interpolated(reports, name, np.array(list(dict.fromkeys(np.ravel(wanted))), float), profiles)
            notes.add(f"Each profile was interpolated linearly in {name!r}, and not beyond its own ends.")
        elif is_numeric and labels.size > _SCATTERED * np.bincount(profiles).max() > _SCATTERED:
            notes.warn(
                f"The profiles have {labels.size:,} different values of {name!r}, so each level has few reports. "
                f"Interpolate them to the levels that you want, as with {how_to_level(name, labels.values)}."
            )
    return reports


def _interpolated(reports: Reports, name: str, wanted: Array, profiles: Array) -> Reports:
    """Text and codes are kept where they are the same all along a profile."""
    rows = reports.rows
    levels = rows[column_of(name)].to_numpy(float)
    first = np.unique(profiles, return_index=True)[1]
    columns = {column_of(name): np.tile(wanted, len(first))}
    for label in (str(label) for label in rows if label != column_of(name)):
        column = rows[label]
        codes = pd.factorize(column)[0]
        is_measured = label in reports.variables and not (is_text(column) or reports.attrs.get(label, {}).get(CODES))
        if is_measured and (codes != codes[first][profiles]).any():
            columns[label] = _between(profiles, levels, column.to_numpy(float), wanted).ravel()
        elif label not in reports.variables or (codes == codes[first][profiles]).all():
            columns[label] = column.array.take(np.repeat(first, len(wanted)))
    axis = Axis(xr.Variable(name, wanted, reports.axes[name].labels.attrs))
    return replace(reports, rows=pd.DataFrame(columns), axes=reports.axes | {name: axis})


def _between(profiles: Array, levels: Array, values: Array, wanted: Array) -> Array:
    """(profile, wanted level). The profiles are laid end to end, so that one search serves them all."""
    result = np.full((profiles.max() + 1, len(wanted)), np.nan)
    if not (known := np.isfinite(values)).any():
        return result
    length = 2 * np.ptp(np.r_[levels, wanted]) + 1
    order = np.flatnonzero(known)[np.lexsort((levels[known], profiles[known]))]
    places = length * profiles[order] + levels[order]
    numbers = np.arange(len(result))[:, None]
    targets = length * numbers + wanted
    above = places.searchsorted(targets, "right") - 1
    below = places.searchsorted(targets, "left")
    of_place = np.r_[profiles[order], -1]
    is_inside = (of_place[above] == numbers) & (of_place[below] == numbers)
    return np.where(is_inside, np.interp(targets, places, values[order]), np.nan)
