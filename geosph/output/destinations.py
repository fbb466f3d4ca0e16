"""Which paths an output may take: none that the work reads, and none that holds more than an earlier output."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from geosph.errors import GeosphError, listing

_ZARR_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}
# Left by file managers, and made again when they are needed.
_LITTER = {".DS_Store", "Thumbs.db"}


def check_destination(path: str | os.PathLike[str], inputs: Iterable[str] = (), *, folder: bool = False) -> Path:
    """The real path to write to. `folder` says that the output is a Zarr store."""
    if "://" in str(path):
        raise GeosphError(f"{path} is a URL, and geosph writes only to disks. Write to a folder, and copy it there.")
    target = Path(path).expanduser().resolve()
    for source in filter(os.path.exists, inputs):
        if relation := _relation(target, Path(source)):
            raise GeosphError(
                f"{path} {relation} an input of this work, {source}, which is never overwritten. "
                "Choose another output path."
            )
    if not target.parent.is_dir():
        raise GeosphError(f"The folder {target.parent} does not exist. Create it, or choose another output path.")
    if target.exists() and not (_is_store(target) if folder else target.is_file()):
        raise GeosphError(
            f"{path} exists and is not a {'Zarr store' if folder else 'file'}. Choose another output path."
        )
    if target.is_dir() and (others := _more_than_arrays(target)):
        raise GeosphError(
            f"The store {path} also holds {listing(others)}, which replacing it would remove. Choose another output "
            f"path, such as a group of its own: {Path(path) / 'grid.zarr'}."
        )
    return target


def _same(one: Path, other: Path) -> bool:
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def _relation(target: Path, source: Path) -> str | None:
    """Whether the target 'is', 'holds' or 'lies inside' the source, or anything that reading it passes through."""
    for read in (source, *(_links_in(source) if target.exists() else ())):
        real = read.resolve()
        if _same(target, real):
            return "is"
        if any(_same(target, folder) for step in _steps_to(read) for folder in step.parents):
            return "holds"
        if real.is_dir() and any(_same(real, folder) for folder in target.parents):
            return "lies inside"
    return None


def _steps_to(path: Path) -> Iterator[Path]:
    """Where a path really lies, and where each link on the way to it does."""
    yield path.resolve()
    for part in (path.absolute(), *path.absolute().parents):
        if part.is_symlink():
            yield part.parent.resolve() / part.name
            yield from _steps_to(part.parent / part.readlink())


def _links_in(store: Path) -> Iterator[Path]:
    for folder, folders, files in os.walk(store):
        yield from (path for name in folders + files if (path := Path(folder, name)).is_symlink() and path.exists())


def _is_store(path: Path) -> bool:
    return path.is_dir() and ((path / "zarr.json").exists() or (path / ".zgroup").exists() or not any(path.iterdir()))


def _is_array(path: Path) -> bool:
    try:
        return (path / ".zarray").exists() or json.loads((path / "zarr.json").read_bytes())["node_type"] == "array"
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _more_than_arrays(store: Path) -> list[str]:
    """The groups and foreign files in a store."""
    own = _ZARR_METADATA | _LITTER
    return sorted(path.name for path in store.iterdir() if path.name not in own and not _is_array(path))
