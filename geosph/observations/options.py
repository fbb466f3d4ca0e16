"""What the user said about a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from geosph.errors import GeosphError

DEFAULT_MAX_GIB = 4.0
# The keywords of `open_stations`. The command line has each as --stations-<keyword>.
STATION_LIST_OPTIONS = (
    "lat", "lon", "station_id", "elevation", "delimiter", "decimal", "encoding", "header", "sheet", "missing",
    "max_gib", "names", "crs", "path_pattern",
)  # fmt: skip

# A name, False for "there is none", or None for "work it out".
Role = str | Literal[False] | None


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `open_observations`."""

    lat: str | None = None
    lon: str | None = None
    time: Role = None
    station_id: Role = None
    elevation: Role = None
    time_format: str | None = None
    dayfirst: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: Sequence[str | float] | None = None
    max_gib: float = DEFAULT_MAX_GIB
    names: Sequence[str] | Mapping[str, int] | None = None
    crs: Any = None
    keep_flagged: bool = False
    convert: bool = False
    path_pattern: str | None = None
    clock: str | None = None
    # The columns that make up the time, from the coarsest on, if the user named several.
    time_parts: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    # The columns or variables that are to become dimensions.
    along: tuple[str, ...] = ()
    # Whether there is a table of stations too, and its ids.
    two_tables: bool = False
    listed: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise GeosphError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not (isinstance(self.units, Mapping) and all(isinstance(text, str) for text in self.units.values())):
            raise GeosphError(f"units must map names to their units, as in {{'tas': 'degC'}}, not {self.units!r}.")
        widths = list(self.names.values()) if isinstance(self.names, Mapping) else []
        if isinstance(self.names, str) or not all(isinstance(width, int) and width > 0 for width in widths):
            raise GeosphError(f"names must list the columns, or map each to its width, not {self.names!r}.")

    @property
    def roles(self) -> dict[str, str | Literal[False]]:
        """The roles that the user settled."""
        names = ("lat", "lon", "time", "station_id", "elevation")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}
