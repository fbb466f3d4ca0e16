"""The direction of imports, and who may know what."""

import ast
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# For the package and for each folder that has rooms: its parts, each of which imports only from those before it.
LAYERS = {
    "": """_version internals caching errors extras labels units quantity transformations censoring core parallel
        bundled conventions observations output reconstruction fitting plotting cli""",
    "core": """compiling arrays sphere lanes memory heap linalg sites network slices copies nodes persistence
        rasterising calibration standing harmonics covariance local_scale noise systems screening tuning solvers normals
        spacetime breaks instruments paper""",
    "observations": """notes options files values reports tables datasets archives texts items station_lists recipes
        opening""",
    "reconstruction": """formulas seams parts places terms fields climate products saving sliced series exceedance
        reconstruction wind several loading""",
}


def run(arguments, folder):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def imports_of(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    plain = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return plain + [f"{node.module}.{a.name}" for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names]


def files_of(home):
    return list(home.rglob("*.py")) if home.is_dir() else [home.with_suffix(".py")]


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_flow_one_way(folder):
    home, layers = ROOT / "geosph" / folder, LAYERS[folder].split()
    assert {path.stem for path in home.iterdir() if not path.name.startswith("__")} - {"data", "py"} == set(layers)
    for i, layer in enumerate(layers):
        barred = tuple(".".join(filter(None, ["geosph", folder, later])) + "." for later in layers[i + 1 :])
        barred += ("xarray.", "dask.", "pandas.") * (folder == "core")
        for path in files_of(home / layer):
            against = {module for module in imports_of(path) if f"{module}.".startswith(barred)}
            assert against <= {"geosph.fitting.extending.joining.extended"}, path


def test_only_their_makers_know_the_kinds_of_term():
    kinds = re.compile(r"geosph\.reconstruction\.terms\.\w+\.(Surface|WindSurface|Background|Normals|Scaled|Draw)$")
    knowing = {path for path in files_of(ROOT / "geosph") if any(map(kinds.match, imports_of(path)))}
    assert {path.relative_to(ROOT / "geosph").parts[0] for path in knowing if path.stem != "migration"} == {"fitting"}


def test_no_class_name_stands_for_two_things():
    sources = "".join(path.read_text("utf-8") for path in files_of(ROOT / "geosph"))
    names = Counter(re.findall(r"(?m)^class (\w+)", sources))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_noise_turns_weights_into_variances():
    knowing = [path.name for path in files_of(ROOT / "geosph") if re.search(r"penalty / ", path.read_text("utf-8"))]
    assert sorted(knowing) == ["noise.py"]


def test_only_one_module_uses_the_private_names_of_other_libraries():
    """numba's `cgutils` is a documented part of its interface for extensions."""
    private = re.compile(
        r"(numba\.core(?!\.cgutils)|xarray\.(backends\.\w+|conventions|core)|dask\.(base|system|array\.core))\."
    )
    for path in files_of(ROOT / "geosph"):
        assert not list(filter(private.match, imports_of(path))), path


def test_a_program_that_only_loads_knows_every_kind_of_part(tmp_path):
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "geosph").rglob("*.py"))
    code = "from geosph.reconstruction import loading, saving; print(list(saving.encoding._kinds()))"
    known = ast.literal_eval(run(["-c", code], tmp_path))
    assert set(re.findall(r'(?m)^class .*kind="([^"]+)"', sources)) <= set(known)
