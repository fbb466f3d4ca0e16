"""From a path to what the file holds: its kind, and its text in UTF-8."""

import bz2
import codecs
import csv
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, Literal

import pandas as pd

from geosph.conventions.text import decode_western
from geosph.errors import GeosphError, listing, option, suggestion
from geosph.extras import import_extra
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions

Kind = Literal["netcdf", "zarr", "parquet", "xlsx", "text"]
PathLike = str | os.PathLike[str]

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
ZIP = b"PK\x03\x04"
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def expand(source: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that a path, a glob or a list of them names, each once."""
    paths: list[Path] = []
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        if re.match(r"\w{2,}://", str(item)):
            raise GeosphError(f"{item} is a URL, and geosph reads local files. Fetch it, or open it and pass the data.")
        path = Path(item).expanduser()
        found = [path] if path.exists() else [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]
        if not found:
            hint = suggestion(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
            raise GeosphError(f"No file matches {str(item)!r}.{hint or ' Check the path.'}")
        paths += found
    if not paths:
        raise GeosphError("The list of files is empty. Give at least one path.")
    return list(dict.fromkeys(paths))


def kind_of(path: Path) -> Kind:
    """Judged by the first bytes, since suffixes such as .dat and .cdf say little."""
    if path.is_dir():
        if (path / "zarr.json").exists() or (path / ".zgroup").exists():
            return "zarr"
        raise GeosphError(f"It is a folder. Name the files in it, for example {str(path / '*.csv')!r}.")
    with open(path, "rb") as file:
        start = file.read(4)
    if start in _NETCDF:
        return "netcdf"
    return "parquet" if start == b"PAR1" else "xlsx" if start == ZIP and _may_be_a_workbook(path) else "text"


def _may_be_a_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return True


@contextmanager
def naming(item: object) -> Iterator[None]:
    """Put the file's name before any error about it."""
    try:
        yield
    except (GeosphError, PermissionError) as error:
        if not isinstance(item, Path) or str(error).startswith(str(item)):
            raise
        raise GeosphError(f"{item}: {getattr(error, 'strerror', error)}") from None


def _check_size(size: int, options: ReadOptions) -> None:
    if size > options.max_gib * 2**30:
        raise GeosphError(
            f"The table holds more than the limit of {options.max_gib:g} GiB. Split it or store it as NetCDF, "
            f"or raise the limit, given some six times as much memory: {option('max_gib', 2 * options.max_gib)}."
        )


class Allowance:
    """Counts the bytes that one file has unpacked to."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._used = 0

    def use(self, size: int) -> None:
        self._used += size
        _check_size(self._used, self._options)

    def give_back(self, size: int) -> None:
        self._used -= size


def decompressed(file: IO[bytes], allowance: Allowance) -> bytes:
    """All of a file, through gzip, bzip2 or xz if it starts as theirs do."""
    try:
        start = file.read(8)
        file.seek(0)
        opener = next((value for magic, value in _COMPRESSED.items() if start.startswith(magic)), nullcontext)
        pieces = []
        size = 0
        with opener(file) as plain:
            while piece := plain.read(min(2**24, 8 * size + 2**16)):
                allowance.use(len(piece))
                pieces.append(piece)
                size += len(piece)
    except (EOFError, zlib.error, lzma.LZMAError, OSError, zipfile.BadZipFile, RuntimeError) as error:
        raise GeosphError(f"The compressed file is truncated or damaged ({error}). Fetch it again.") from None
    return b"".join(pieces)


def read_text(path: Path, options: ReadOptions, notes: Notes) -> bytes:
    with open(path, "rb") as file:
        return as_utf8(decompressed(file, Allowance(options)), options, notes)


def as_utf8(raw: bytes, options: ReadOptions, notes: Notes) -> bytes:
    """Decoded, and with plain line ends."""
    encoding = options.encoding or _marked_encoding(raw[: 2**13])
    text = _to_utf8(raw, encoding, notes).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\0" in text:
        raise GeosphError("The text has NUL bytes in it, as a damaged or unfinished copy does. Fetch it again.")
    if not text or text.isspace():
        raise GeosphError("The file is empty. Check that it was copied or downloaded whole.")
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _marked_encoding(start: bytes) -> str | None:
    """The wide encoding that the first bytes show, if any. Refuses binary data."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.01 * len(low):
            return encoding
    if start.startswith(_NETCDF):
        raise GeosphError("It is a compressed or archived NetCDF file. Unpack it first.")
    controls = len(start) - len(start.translate(None, bytes([*range(9), *range(14, 26), 28, 29, 30, 31])))
    if controls > 0.01 * len(start):
        raise GeosphError(
            "It is a binary file that is neither NetCDF, xlsx nor Parquet. Convert it to one of those or to CSV, or "
            "unpack it if it is an archive."
        )
    return None


def _encodings_of(raw: bytes) -> Iterator[str]:
    """Those of other scripts in which it can be read, with the strictest first."""
    for encoding in ("euc_kr", "cp932", "big5", "gbk", "cp1251", "cp1253"):
        with suppress(UnicodeError):
            if not re.search("[\uff61-\uff9f]", raw.decode(encoding)):  # any high byte is a half-width kana
                yield encoding


def _other_readings(raw: bytes) -> str:
    word = re.search(rb"[\x80-\xff][^\n,;\t]{3,}", raw)
    readings = [f"{word[0].decode(name, 'ignore')[:8]!r} in {name}" for name in _encodings_of(raw) if word]
    return f"It reads {', '.join(readings)}. " if readings else ""


def _to_utf8(raw: bytes, encoding: str | None, notes: Notes) -> bytes:
    if not encoding and raw.isascii():
        return raw
    other = option("encoding", "cp1251")
    try:
        text = raw.decode(encoding or "utf-8")
        notes.add(f"Text read as {encoding or 'utf-8'}.")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise GeosphError(
                f"The text cannot be read as {encoding} ({error}). It is truncated, or in another encoding, "
                f"which you can name: {other}."
            ) from None
        text = decode_western(raw)
        if garbled := re.search(r"[^\x00-\xa0]{4,}", text):  # no Western word looks like that
            notes.warn(
                f"The text was read as Windows-1252, which gives {garbled[0][:12]!r}. {_other_readings(raw)}"
                f"Name its encoding, as in {option('encoding', next(_encodings_of(raw), 'cp1251'))}."
            )
        else:
            notes.add("Text read as Windows-1252.")
    return text.encode()


def read_workbook(path: Path, options: ReadOptions) -> bytes:
    """One sheet as tab-separated text, so that it gets the same reading as any other table."""
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx")
    with open(path, "rb") as file:
        try:
            _check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()), options)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError):
            raise GeosphError(
                "It is a truncated workbook, or a zip archive that is no workbook. Fetch it again, or unpack it."
            ) from None
        filled = [sheet.title for sheet in book if any(any(row) for row in sheet.values)]
        if not filled:
            raise GeosphError("The workbook is empty.")
        if options.sheet not in filled and (options.sheet or len(filled) > 1):
            raise GeosphError(f"The workbook has the sheets {listing(filled)}. Choose: {option('sheet', filled[0])}.")
        text = io.StringIO()
        rows = book[options.sheet or filled[0]].rows
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_shown, row) for row in rows)
    return text.getvalue().encode()


def _shown(cell: Any) -> object:
    """A cell's value, with the leading zeros that a format such as 00000 gives an id."""
    if isinstance(cell.value, int) and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def read_parquet(path: Path, options: ReadOptions) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    _check_size(path.stat().st_size, options)
    try:
        return pd.read_parquet(path)
    except arrow.ArrowException as error:
        raise GeosphError(f"The Parquet file is truncated or damaged ({error}). Fetch it again.") from None
