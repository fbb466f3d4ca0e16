"""Text files to reports. Those that start alike are read as one, which is quicker and shows more of each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from geosph.errors import GeosphError
from geosph.observations.archives import recognise
from geosph.observations.archives.archive import Archive
from geosph.observations.files import contents
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables import features
from geosph.observations.tables.dialect import find_dialect, parse_table
from geosph.observations.tables.reading import from_frame, table_reports
from geosph.parallel import report

# No more than this is parsed at once.
_BATCH_BYTES = 2**28


def read_text(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    if archive := None if options.names else recognise(text):
        notes.add(f"Recognised as {archive.name}.")
        notes.archives.add(archive.name)
        return replace(archive.read(text, options, notes), lists_stations=archive.lists_stations)
    if features.is_json(text):
        notes.add("Recognised as GeoJSON.")
        return table_reports(from_frame(features.from_geojson(text, options)), replace(options, crs=None), notes)
    return table_reports(parse_table(text, options, notes), options, notes)


@dataclass
class _Batch:
    """Files of one archive, or of none, that have the same lines before their rows."""

    archive: Archive | None
    head: bytes | None
    paths: list[Path] = field(default_factory=list)
    pieces: list[bytes] = field(default_factory=list)
    size: int = 0

    def takes(self, archive: Archive | None, text: bytes) -> bool:
        return (
            self.head is not None
            and archive is self.archive
            and self.size < _BATCH_BYTES
            and text.startswith(self.head)
        )

    def add(self, path: Path, text: bytes) -> None:
        self.pieces += [b"\n"] * (bool(self.pieces) and not self.pieces[-1].endswith(b"\n"))
        self.pieces.append(text[len(self.head or b"") :] if self.paths else text)
        self.paths.append(path)
        self.size += len(text)

    def read(self, options: ReadOptions, notes: Notes) -> list[Reports]:
        own, text, self.pieces = Notes(), b"".join(self.pieces), []
        try:
            with contents.naming(self.paths[0]):
                reports = read_text(text, options, own)
        except GeosphError:
            if len(self.paths) == 1:
                raise
            # One by one, they either can be read, or show which file and line is at fault.
            return [part for path in self.paths for part in read_texts([path], options, notes)]
        notes.take(own)
        return [reports]


def _ends_whole(text: bytes) -> bool:
    """A file that may be cut short is read on its own, where that is noticed."""
    lines = text[-(2**14) :].split(b"\n")[-2:]
    return not lines[-1] or len(re.findall(rb"[,;|]|\s+", lines[-1])) >= len(re.findall(rb"[,;|]|\s+", lines[0]))


def _head(archive: Archive | None, text: bytes, options: ReadOptions) -> bytes | None:
    if features.is_json(text) or (archive and archive.lists_stations):
        return None
    return text[: archive.rows_start(text) if archive else find_dialect(text, options, Notes()).offset_in(text)]


def read_texts(paths: Sequence[Path], options: ReadOptions, notes: Notes) -> list[Reports]:
    batches: list[_Batch] = []
    for done, path in enumerate(paths, 1):
        with contents.naming(path):
            text = contents.read_text(path, options, notes)
            archive, joinable = None if options.names else recognise(text), len(paths) > 1 and _ends_whole(text)
            batch = next((batch for batch in batches[:-50:-1] if joinable and batch.takes(archive, text)), None)
            if batch is None:
                batches.append(batch := _Batch(archive, _head(archive, text, options) if joinable else None))
        batch.add(path, text)
        if len(paths) > 1:
            report("Reading files", done, len(paths))
    del text
    return [reports for batch in batches for reports in batch.read(options, notes)]
