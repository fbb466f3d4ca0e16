"""The blocks that a run has finished, kept in its unfinished store so that another run can go on from them."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from geosph._version import __version__
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.output.atomic import unfinished
from geosph.output.streaming import Job, Sink, places_of_blocks
from geosph.parallel import Chunks

# Whether a block that the journal has for a place still holds.
Trust = Callable[[tuple[slice, ...], Array], bool]

_NAME = ".geosph-journal"
# A larger block, such as that of a map, is computed again.
_LARGEST = 4096


def fingerprint(options: Mapping[str, Any], inputs: Iterable[str]) -> dict[str, str]:
    """What a result depends on. Files count by their content."""
    digest = hashlib.sha256()
    for source in map(Path, inputs):
        for path in sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    spelled = {f"--{name.replace('_', '-')}": repr(value) for name, value in options.items()}
    return spelled | {"the input": digest.hexdigest(), "geosph's version": __version__}


def store_to_resume(target: Path, run: Mapping[str, str]) -> Path | None:
    """The newest unfinished store of this output, if there is one. It must be from the same run."""
    for store in unfinished(target, any_host=True):
        try:
            with open(store / _NAME, encoding="utf-8") as file:
                earlier = json.loads(file.readline())
        except (OSError, ValueError):
            continue
        if changed := [name for name in {**run, **earlier} if run.get(name) != earlier.get(name)]:
            raise GeosphError(
                f"The unfinished {target.name} cannot be resumed, since {listing(changed)} changed. Run as before, or "
                "leave out --resume to start afresh."
            )
        return store
    return None


def _entries(store: Path, *keys: str) -> Iterator[tuple[Any, ...]]:
    """The values of these keys, from each line that has them. A line that is cut short or damaged is ignored."""
    path = store / _NAME
    for line in path.read_text("utf-8", "replace").split("\n")[1:] if path.exists() else []:
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            yield tuple(entry[key] for key in keys)


def recorded_chunks(store: Path) -> dict[str, Chunks]:
    """Those of the run that began this store. They depend on its cores, and a run that goes on must keep to them."""
    return {name: tuple(map(tuple, chunks)) for name, chunks in _entries(store, "name", "chunks")}


class Journal:
    """A line of JSON for the run, one for the chunks of each array, and one for each block."""

    def __init__(self, store: Path, run: Mapping[str, str]) -> None:
        self._path = store / _NAME
        self._blocks = {(name, place): values for name, place, values in _entries(store, "name", "place", "values")}
        self._chunks = recorded_chunks(store)
        self._append("" if self._path.exists() else json.dumps(run))

    def record_chunks(self, name: str, chunks: Chunks) -> None:
        if name not in self._chunks:
            self._chunks[name] = chunks
            self._append(json.dumps({"name": name, "chunks": chunks}))

    def _append(self, line: str) -> None:
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(line + "\n")

    def job(self, name: str, array: da.Array, sink: Sink, trusted: Trust | None = None) -> Job:
        """Hands `sink` the blocks that are finished, and returns the job of computing and recording the others."""
        array = array.rechunk(self._chunks.get(name, array.chunks))
        self.record_chunks(name, array.chunks)
        done = []
        for i, place in enumerate(places_of_blocks(array)):
            if (name, str(place)) in self._blocks:
                block = np.array(self._blocks[name, str(place)], array.dtype)
                if trusted is None or trusted(place, block):
                    sink(place, block)
                    done.append(i)

        def recording(place: tuple[slice, ...], block: Array) -> None:
            sink(place, block)
            if np.size(block) <= _LARGEST:
                self._append(json.dumps({"name": name, "place": str(place), "values": np.asarray(block).tolist()}))

        return Job(array, recording, frozenset(done))

    def close(self) -> None:
        self._path.unlink()
