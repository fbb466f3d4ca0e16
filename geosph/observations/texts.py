"""Text files to reports. Those with one header are read as one, which is quicker and shows more of each column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from geosph.errors import GeosphError, counted, listing
from geosph.observations.archives import recognise
from geosph.observations.archives.archive import Archive
from geosph.observations.files import contents
from geosph.observations.files.bundles import texts_in
from geosph.observations.files.path_pattern import fields_of
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables import features
from geosph.observations.tables.dialect import Dialect, find_dialect
from geosph.observations.tables.facts import facts_in, moves_in, says_something
from geosph.observations.tables.lines import without_notes
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.per_file import FileFacts
from geosph.observations.tables.reading import from_frame, table_reports
from geosph.observations.tables.statements import statements_in
from geosph.parallel import report

# No more than this is parsed at once.
_BATCH_BYTES = 2**28
# How far into a file the header of a batch is looked for.
_ABOVE_BYTES = 2**16


@dataclass(frozen=True)
class _File:
    path: Path
    text: bytes
    rows_start: int


@dataclass
class _Batch:
    """Files of one archive, or tables of one dialect. `head` is what comes just before the rows of each."""

    archive: Archive | None
    dialect: Dialect | None
    head: bytes
    files: list[_File] = field(default_factory=list)
    facts: list[FileFacts] = field(default_factory=list)
    size: int = 0
    lines: int = 0

    @classmethod
    def starting_with(cls, archive: Archive | None, text: bytes, options: ReadOptions, notes: Notes) -> "_Batch":
        if archive:
            return cls(archive, None, text[: archive.rows_start(text)])
        dialect = find_dialect(text, options, notes)
        return cls(None, dialect, text[dialect.offset_in(text, dialect.above) : dialect.offset_in(text)])

    def head_in(self, text: bytes, options: ReadOptions) -> int:
        """Where it starts, or -1. The lines above a table's header may differ from file to file."""
        if self.dialect and options.names:
            own = find_dialect(text, options, Notes())
            start = own.offset_in(text, own.above)
            fits = own.delimiter == self.dialect.delimiter and text[start : own.offset_in(text)] == self.head
            return start if fits else -1
        if text.startswith(self.head):
            start = 0
        elif self.archive or not (start := text.find(b"\n" + self.head, 0, _ABOVE_BYTES) + 1):
            return -1
        if self.dialect and self.dialect.statements != statements_in(text[:start], tuple(self.dialect.names)):
            return -1
        return start

    def add(self, path: Path, text: bytes, options: ReadOptions, notes: Notes) -> None:
        start = self.head_in(text, options)
        rows_start = start + len(self.head)
        if self.dialect:
            text = without_notes(text, rows_start, self.dialect.delimiter, notes)
            above = text[:start].decode().split("\n") if start else []
            moves = moves_in(above)
            stated = facts_in(above, options, notes, has_moves=bool(moves)) if start else {}
            if not self.files:
                _note_unused(above, stated, self.dialect, notes)
            self.facts.append(FileFacts(self.lines + 1, stated, fields_of(path, options.path_pattern), moves))
            self.lines += text.count(b"\n", rows_start if self.files else 0) + (not text.endswith(b"\n"))
        self.files.append(_File(path, text, rows_start))
        self.size += len(text)

    def _joined(self) -> bytes:
        pieces: list[bytes | memoryview] = [self.files[0].text]
        for before, file in zip(self.files, self.files[1:], strict=False):
            pieces += [b"\n"] * (not before.text.endswith(b"\n")) + [memoryview(file.text)[file.rows_start :]]
        return b"".join(pieces)

    def _reports(self, options: ReadOptions, notes: Notes) -> Reports:
        if self.archive:
            notes.add(f"Recognised as {self.archive.name}.")
            notes.archives.add(self.archive.name)
            reports = self.archive.read(self._joined(), replace(options, clock=None), notes)
            return replace(reports, lists_stations=self.archive.lists_stations)
        return table_reports(parse_table(self._joined(), options, notes, self.dialect), options, notes, self.facts)

    def read(self, options: ReadOptions, notes: Notes) -> list[Reports]:
        own = Notes()
        try:
            with contents.naming(self.files[0].path):
                reports = self._reports(options, own)
        except GeosphError:
            if len(self.files) == 1:
                notes.take(own)
                raise
            # One by one, they either can be read, or show which file and line is at fault.
            return [read_text(file.path, file.text, options, notes) for file in self.files]
        notes.take(own)
        self.files = []
        return [reports]


def _note_unused(above: list[str], stated: dict[str, str], dialect: Dialect, notes: Notes) -> None:
    lines = [line.strip() for line in above if re.search(r"\w", line)]
    unused = [line[:40] for line in lines if not (says_something(line, stated) or line in dialect.statements.lines)]
    if unused:
        notes.add(f"Not used, of the {counted(len(lines), 'line')} above the table: {listing(unused, 3)}.")


def read_text(path: Path, text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    """One file on its own."""
    with contents.naming(path):
        archive = None if options.names else recognise(text)
        if not archive and features.is_json(text):
            notes.add("Recognised as GeoJSON.")
            facts = [FileFacts(in_name=fields_of(path, options.path_pattern))]
            table = from_frame(features.from_geojson(text, options), notes)
            return table_reports(table, replace(options, crs=None), notes, facts)
        batch = _Batch.starting_with(archive, text, options, notes)
        batch.add(path, text, options, notes)
    return batch.read(options, notes)[0]


def _ends_whole(text: bytes) -> bool:
    """A file that may be cut short is read on its own, where that is noticed."""
    lines = text[-(2**14) :].split(b"\n")[-2:]
    return not lines[-1] or len(re.findall(rb"[,;|]|\s+", lines[-1])) >= len(re.findall(rb"[,;|]|\s+", lines[0]))


def _batch_for(text: bytes, batches: list[_Batch], options: ReadOptions, notes: Notes) -> _Batch | None:
    """One of the recent `batches`, or a new one at their end. None for a file that must be read on its own."""
    archive = None if options.names else recognise(text)
    if (archive and archive.lists_stations) or features.is_json(text) or not _ends_whole(text):
        return None
    for batch in batches[:-50:-1]:
        if batch.archive is archive and batch.size < _BATCH_BYTES and batch.head_in(text, options) >= 0:
            return batch
    batches.append(_Batch.starting_with(archive, text, options, notes))
    return batches[-1]


def read_texts(paths: Sequence[Path], options: ReadOptions, notes: Notes) -> list[Reports]:
    batches: list[_Batch] = []
    singles = []
    for done, container in enumerate(paths, 1):
        for path, text in texts_in(container, options, notes):
            with contents.naming(path):
                if batch := _batch_for(text, batches, options, notes):
                    batch.add(path, text, options, notes)
                else:
                    singles.append(read_text(path, text, options, notes))
        if len(paths) > 1:
            report("Reading files", done, len(paths))
    return [*(reports for batch in batches for reports in batch.read(options, notes)), *singles]
