"""GHCN's records: a station, a date and an element, and then values that each have three flags."""

import numpy as np
import pandas as pd

from geosph.conventions.time_axis import standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.observations.archives.archive import without_failed
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import spread_out
from geosph.observations.reports.record import Reports, text_column, variable_name

MISSING = -9999
_VALUE = 5
_GROUP = 8
_QUALITY = 6


class FixedWidthLines:
    """Lines of `start` characters and then `count` values. The blanks that end a line may have been trimmed."""

    def __init__(self, text: bytes, start: int, count: int) -> None:
        lines = [line.rstrip() for line in text.split(b"\n")]
        width = start + _GROUP * count
        lengths = np.fromiter(map(len, lines), int, len(lines))
        self._numbers = np.flatnonzero(lengths) + 1
        lengths = lengths[lengths > 0]
        self.refuse((lengths < width - 3) | (lengths > width), f"it does not have the format's {width} characters")
        self._characters = np.array(list(filter(None, lines)), f"S{width}").view(np.uint8).reshape(-1, width)
        self._groups = self._characters[:, start:].reshape(-1, count, _GROUP)

    def refuse(self, wrong: Array, problem: str) -> None:
        if wrong.any():
            line = self._numbers[wrong.reshape(len(wrong), -1).any(axis=1).argmax()]
            raise GeosphError(f"Line {line}: {problem}. The file is truncated or damaged: fetch it again.")

    def words(self, first: int, last: int) -> tuple[Array, Array]:
        """Codes, and the words that they stand for. Columns count from 1, as in the format's description."""
        cells = np.ascontiguousarray(self._characters[:, first - 1 : last]).view(f"S{last - first + 1}").ravel()
        distinct, codes = np.unique(cells, return_inverse=True)
        return codes, np.array([word.decode("latin-1").strip() for word in distinct], object)

    def integers(self, first: int, last: int) -> Array:
        return self._parsed(self._characters[:, first - 1 : last])

    def _parsed(self, fields: Array) -> Array:
        """Blanks, perhaps a minus, and then digits."""
        values = np.zeros(fields.shape[:-1], np.int32)
        negative, begun, wrong = (np.zeros(values.shape, bool) for _ in range(3))
        for character in np.moveaxis(fields, -1, 0):
            digit = (character >= ord("0")) & (character <= ord("9"))
            wrong |= ~digit & (begun | ((character != ord(" ")) & (character != ord("-"))))
            negative |= character == ord("-")
            begun |= character != ord(" ")
            values = 10 * values + np.where(digit, character - ord("0"), 0)
        self.refuse(wrong | ~digit, "a number in it is none")
        return np.where(negative, -values, values)

    @property
    def values(self) -> Array:
        return self._parsed(self._groups[..., :_VALUE])

    def failed(self, harmless: str = "") -> Array:
        """Whether a value has a quality flag other than these."""
        return ~np.isin(self._groups[..., _QUALITY], [0, *f" {harmless}".encode()], kind="table")


def element_reports(
    stations: tuple[Array, Array],
    elements: tuple[Array, Array],
    starts: Array,
    values: Array,
    failed: Array,
    options: ReadOptions,
    notes: Notes,
) -> Reports:
    """Each record has a station and an element, as codes into words, and values at steps of its start's own unit."""
    dates, distinct = pd.factorize(starts.astype(np.int64))
    keys = pd.factorize(stations[0].astype(np.int64) * len(distinct) + dates)[0]
    row, first = spread_out(elements[0], keys, len(elements[1]))
    reported = np.zeros((len(first), values.shape[1]), bool)
    for code in range(len(elements[1])):
        own = elements[0] == code
        reported[row[own]] |= values[own] != MISSING
    if not reported.any():
        raise GeosphError("Every value in it is missing. Leave the file out.")
    counts = reported.sum(axis=1)
    columns = {
        "station": text_column(stations[1], np.repeat(stations[0][first].astype(np.int32), counts)),
        "time": standard((starts[first, None] + np.arange(values.shape[1]))[reported].astype("M8[s]")),
    }
    for code, name in enumerate(elements[1]):
        own = elements[0] == code
        table = np.full(reported.shape, np.nan)
        table[row[own]] = without_failed(
            name, np.where(values[own] == MISSING, np.nan, values[own]), failed[own], options, notes
        )
        columns[variable_name(name)] = table[reported]
    return Reports(pd.DataFrame(columns, copy=False))
