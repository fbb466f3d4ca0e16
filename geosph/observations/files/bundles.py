"""The text files in a tar or a zip, read without writing any of them to disk."""

import io
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from geosph.errors import GeosphError, listing
from geosph.observations.files import contents
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions

# A tar of zips is as deep as producers go.
_DEEPEST = 2
_PROSE = re.compile(
    r"(?i)(?:read_?me|licen[cs]e|copying|terms|changelog|liesmich|lisez_?moi|leeme|leggimi)\b.*"
    r"|.*\.(?:pdf|html?|md|rst|docx?|xml|png|jpe?g)"
)
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, OverflowError)


def texts_in(path: Path, options: ReadOptions, notes: Notes) -> Iterator[tuple[Path, bytes]]:
    """The name and the text of the file, or of each file that it holds. `max_gib` bounds their sum."""
    allowance = contents.Allowance(options)
    with contents.naming(path), open(path, "rb") as file:
        for name, raw in _files(path, file, allowance, notes, 0):
            with contents.naming(name):
                text = contents.as_utf8(raw, options, notes)
            del raw
            yield name, text


def _files(
    path: Path, file: IO[bytes], allowance: contents.Allowance, notes: Notes, depth: int
) -> Iterator[tuple[Path, bytes]]:
    raw = contents.decompressed(file, allowance)
    is_zip = raw.startswith(contents.ZIP)
    if not (is_zip or raw[257:262] == b"ustar"):
        yield path, raw
        return
    if depth == _DEEPEST:
        raise GeosphError("It holds archives within archives within archives. Unpack it first.")
    allowance.give_back(len(raw))
    try:
        for name, member in (_zipped if is_zip else _tarred)(raw, notes):
            with contents.naming(path / name):
                yield from _files(path / name, member, allowance, notes, depth + 1)
    except GeosphError:
        raise
    except _DAMAGE as error:
        raise GeosphError(f"The archive is truncated, damaged or locked ({error}). Fetch it again.") from None


def _wanted(names: list[str], notes: Notes) -> list[str]:
    """Without what systems hide and what is for people to read. DWD's zips have one product among descriptions."""
    leaves = {name: PurePosixPath(name).name for name in names if not re.search(r"(?:^|/)(?:\.[^./]|__MACOSX)", name)}
    if products := [name for name, leaf in leaves.items() if leaf.startswith("produkt_")]:
        return sorted(products)
    if prose := [name for name, leaf in leaves.items() if _PROSE.fullmatch(leaf)]:
        notes.warn(f"Left out of the archive, as no tables: {listing(prose)}.")
    if not (wanted := sorted(leaves.keys() - set(prose))):
        raise GeosphError("The archive holds no table. Check that it is the right one.")
    return wanted


def _zipped(raw: bytes, notes: Notes) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for name in _wanted([name for name in archive.namelist() if not name.endswith("/")], notes):
            with archive.open(name) as member:
                yield name.lstrip("/"), member


def _tarred(raw: bytes, notes: Notes) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        # tarfile stops quietly at a header that is cut off or damaged.
        if not raw[archive.offset : archive.offset + tarfile.BLOCKSIZE] == bytes(tarfile.BLOCKSIZE):
            raise EOFError("it does not end as a tar does")
        for name in _wanted(list(members), notes):
            if file := archive.extractfile(members[name]):
                yield name.lstrip("/"), file
