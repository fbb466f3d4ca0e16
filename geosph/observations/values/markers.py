"""Numbers that stand for no number, such as -9999 and 999.9."""

import re
from collections.abc import Sequence

import numpy as np

from geosph.core.sphere import Array
from geosph.observations.notes import Notes
from geosph.observations.values.numbers import to_float

# An attribute of a variable whose source declares no markers. They are looked for once all files are together.
UNDECLARED = "_markers_undeclared"
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 9) for part in range(4)]
_MARKERS = np.array([*(-n for n in _NINES), *_NINES, -8888, -7777, -32768, -32767, 32767])
# These are often real, as rain or humidity, and count as markers only if they recur.
_ORDINARY = (99.0, 99.9)
_RECURRING = 3
# A group of markers has at most so many, each at least this far from zero.
_MOST_CODES = 5
_LEAST_CODE = 700
_SENTENCE = (
    "Values far outside their column were read as missing: {}. To decide yourself, list the markers with missing= "
    "(--missing)."
)


def is_usual_marker(value: float) -> bool:
    """Also if it was a marker in feet."""
    return bool(np.isclose([[value], [value / 0.3048]], _MARKERS, rtol=1e-6).any() or abs(value) >= 1e20)


def _group(values: Array) -> Array:
    """A few whole numbers that lie together at one end, farther from the rest than those are from one another.

    One of them recurs or is a usual marker, as among -999, -998 and -9900. No measurement gives such a group.
    """
    found = []
    for sign in (-1, 1):
        is_far = sign * values >= _LEAST_CODE
        distinct, counts = np.unique(values[is_far], return_counts=True)
        is_code = (distinct % 1 == 0) & (sign < 0)
        if len(distinct) > 1000 or not len(distinct):
            continue
        is_code |= [bool(re.fullmatch(r"-?(?:99+\d?0*|[78]{3,}\d)(?:\.0|\.9+\d?)", str(value))) for value in distinct]
        codes = distinct[is_code]
        rest = values[~np.isin(values, codes)]
        is_borne_out = (counts[is_code] >= _RECURRING).any() or np.isin(codes, _MARKERS.astype(values.dtype)).any()
        if not (len(rest) and is_borne_out and len(codes) <= _MOST_CODES):
            continue
        gap = (sign * codes).min() - (sign * rest).max()
        if gap > max(np.ptp(rest), abs(rest).max() / 2) or (sign < 0 and rest.min() >= 0):
            found += list(codes)
    return np.array(found, values.dtype)


def find_markers(values: Array) -> Array:
    """Those that lie far outside the rest of a column."""
    values = values[np.isfinite(values)]
    group = _group(values)
    return np.union1d(group, _usual_ones(values[~np.isin(values, group)] if len(group) else values))


def _usual_ones(values: Array) -> Array:
    near = np.abs(values) >= 99
    large = values[near]
    huge = np.abs(large) >= 1e20
    near[near] = np.isin(large, _MARKERS.astype(values.dtype)) | (huge & (len(np.unique(large[huge])) <= 2))
    suspects, counts = np.unique(values[near], return_counts=True)
    rest = values[~near]
    ordinary = np.isin(suspects, np.array(_ORDINARY, values.dtype))
    if not (suspects.size and rest.size):
        return suspects[(suspects <= -999) | (suspects >= 9999) | ((counts >= _RECURRING) & ~ordinary)]
    low = float(rest.min())
    high = float(rest.max())
    gap = np.maximum(low - suspects, suspects - high)
    # A real value can be a large positive one, such as 999 mm of rain; a lone large negative one cannot.
    negative = (suspects < 0) & ((low >= 0) | ((gap > 0.25 * (high - low)) & (gap > 0.2 * abs(low))))
    far = (gap > high - low) & (gap > 0.5 * max(abs(low), abs(high)))
    return suspects[negative | (far & (~ordinary | ((counts >= _RECURRING) & (gap > 2 * (high - low)))))]


def given_markers(missing: Sequence[str | float] | None, dtype: np.dtype) -> Array:
    """The numbers among the user's markers."""
    numbers = np.array([to_float(str(marker), ".") for marker in missing or ()], np.result_type(dtype, np.float32))
    return numbers[~np.isnan(numbers)]


def without(values: Array, markers: Sequence[float] | Array) -> Array:
    return np.where(np.isin(values, markers), np.nan, values) if len(markers) else values


def without_guessed(name: str, values: Array, notes: Notes) -> Array:
    floats = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    markers = find_markers(floats)
    for marker in markers:
        notes.count(_SENTENCE, (floats == marker).sum(), f"× {marker:g} in {name!r}")
    return without(floats, markers) if len(markers) else values
