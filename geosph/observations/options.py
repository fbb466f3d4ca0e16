"""What the user said about a source, and what the reader then found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from geosph.errors import GeosphError, warn

DEFAULT_MAX_GIB = 4.0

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

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise GeosphError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    @property
    def roles(self) -> dict[str, str | Literal[False]]:
        """The roles that the user settled."""
        names = ("lat", "lon", "time", "station_id", "elevation")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}


@dataclass
class Notes:
    """How a source was understood. `geosph inspect` prints these."""

    lines: list[str] = field(default_factory=list)

    def add(self, line: str) -> None:
        if line not in self.lines:
            self.lines.append(line)

    def warn(self, line: str) -> None:
        """A note on something that changed the data, which every user should see."""
        self.add(line)
        warn(line)
