"""The cache of machine code, on a copy of the package with one small compiled function added."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import geosph

PROBE = """
from geosph.core.compiling import compiled
from geosph.core.constant import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
"""
SCRIPT = "from geosph.core.probe import scaled; print(scaled(1), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    core = tmp_path / "geosph" / "core"
    core.mkdir(parents=True)
    for name in ("_version.py", "internals.py", "core/compiling.py"):
        shutil.copy(Path(geosph.__file__).parent / name, core.parent / name)
    for folder in (core, core.parent):
        (folder / "__init__.py").touch()
    (core / "probe.py").write_text(PROBE)
    (core / "constant.py").write_text("FACTOR = 2")
    return core.parent


def result_and_hits(package, first=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    words = [sys.executable, "-B", "-c", first + SCRIPT]
    done = subprocess.run(words, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result, hits = map(int, done.stdout.split())
    assert done.stderr.count("geosph is compiling") == 1 - hits
    return result, hits


def test_code_is_reused_until_any_source_changes(package):
    assert [result_and_hits(package) for _ in range(2)] == [(2, 0), (2, 1)]
    (package / "core" / "constant.py").write_text("FACTOR = 3")
    assert result_and_hits(package) == (3, 0)


def test_a_damaged_cache_is_made_again(package):
    result_and_hits(package)
    for pattern, damage in (("*.nbi", lambda old: old[:40]), ("*.nbc", lambda old: old[:999] + bytes(99) + old[1098:])):
        (path,) = (package.parent / "cache").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert result_and_hits(package) == (2, 0)
    assert result_and_hits(package) == (2, 1)


def test_a_disk_with_room_for_the_index_alone_does_not_bring_old_code_back(package):
    pytest.importorskip("resource")
    result_and_hits(package)
    (package / "core" / "constant.py").write_text("FACTOR = 3")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "
    assert [result_and_hits(package, first) for first in (full, "")] == [(3, 0), (3, 0)]
