"""Station lists whose last column is a name with spaces in it."""

import re

import numpy as np
import pandas as pd

from geosph.errors import GeosphError
from geosph.observations.reports.record import Reports, as_rows
from geosph.observations.values.positions import tidy_elevation

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"


def listed_stations(lines: list[str], first: int, pattern: str, name_column: str) -> Reports:
    """`pattern` has the groups station, lat, lon, elevation and name. `first` is the number of the first line."""
    found = []
    compiled = re.compile(pattern)
    for number, line in enumerate(lines, first):
        if match := compiled.match(line):
            found.append(match.groupdict(""))
        elif line.strip():
            raise GeosphError(f"Line {number}: {line[:60]!r} is no station with a position. Correct or delete it.")
    if not found:
        raise GeosphError("The list of stations is empty. Fetch it again.")
    table = pd.DataFrame(found)
    numbers = {
        name: pd.to_numeric(table[name], errors="coerce").to_numpy(float) for name in ("lat", "lon", "elevation")
    }
    numbers["elevation"] = tidy_elevation(numbers["elevation"])
    words = {"station": table["station"], name_column: table["name"].str.strip()}
    return Reports(as_rows({name: np.asarray(column, object) for name, column in words.items()} | numbers))
