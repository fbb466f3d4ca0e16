"""The station lists of GHCN-Monthly (.inv) and GHCN-Daily, which agree up to the elevation."""

import re

from geosph.observations.archives.archive import Archive
from geosph.observations.archives.listed import NUMBER, listed_stations
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports

# GHCN-Daily has a state, or blanks, before the name.
_LINE = (
    rf"(?P<station>\S{{11}}) +(?P<lat>{NUMBER}) +(?P<lon>{NUMBER}) +(?P<elevation>{NUMBER})(?: (?P<name>.{{0,33}})|$)"
)


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    lines = text.decode().split("\n")
    has_states = all(line[40:41] in " " for line in lines)
    return listed_stations([line[:38] + line[41:71] if has_states else line[:68] for line in lines], 1, _LINE, "NAME")


LIST = Archive(
    "GHCN's list of stations",
    re.compile(rb"\A\S{11} [- \d]{3}\.\d{4} [- \d]{4}\.\d{4} [- \d]{4}\.\d(?:\s|\Z)"),
    _read,
    True,
)
