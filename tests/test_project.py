"""The examples, the code in the manual, and the direction of imports."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import geosph

ROOT = Path(__file__).parent.parent
# For the package and for each folder that has rooms: its parts, each of which imports only from those before it.
LAYERS = {
    "": """_version caching errors extras labels units quantity transformations core parallel bundled intake
        observations output reconstruction fitting plotting cli""",
    "core": """compiling arrays sphere memory linalg network slices nodes persistence rasterising harmonics covariance
        systems screening tuning solvers borrowing breaks paper""",
    "observations": "notes options files values reports tables datasets archives texts items station_lists opening",
    "reconstruction": """formulas parts places terms fields climate products saving sliced series exceedance
        reconstruction wind loading""",
}


def run(arguments, folder):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | {"MPLBACKEND": "agg"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("line", "output", "printed"),
    [
        ("weather_field.py", "europe.png", "Zugspitze"),
        ("series_on_a_cluster.py", "mslp.zarr", "2000-12-01"),
        ("gallery.py", "seasons.gif", ""),
        ("warming_curve.py", "warming.png", "K a decade"),
        ("ocean_floats.py", "floats.png", "with a time scale"),
        ("reproduce_paper.py --quick", "paper_error_by_r.png", "least squares on X_N"),
    ],
)
def test_examples(tmp_path, line, output, printed):
    script, *options = line.split()
    assert printed in run([ROOT / "examples" / script, *options], tmp_path)
    assert (tmp_path / output).exists()


@pytest.mark.parametrize(
    ("page", "output"),
    [
        ("README.md", "tas.nc"),
        ("docs/walkthrough.md", "fit.nc"),
        ("docs/regions.md", "alps_5km.nc"),
        ("docs/other-tools.md", "second.nc"),
        ("docs/areas.md", "basins.csv"),
        ("docs/winds.md", "wind.nc"),
        ("docs/backgrounds.md", "analysis.nc"),
    ],
)
def test_code_in_the_manual(tmp_path, page, output):
    run(["-c", "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL))], tmp_path)
    assert (tmp_path / output).exists()
    if shutil.which("cdo") and shutil.which("ncra"):
        for line in re.findall(r"^(?:cdo|nc[a-z]+) .*", (ROOT / page).read_text("utf-8"), re.MULTILINE):
            subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True)


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("d*/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (page, anchor)


def test_every_public_name_exists_and_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for owner, names in (
        (geosph, geosph.__all__),
        (geosph.core, geosph.core.__all__),
        (geosph.Reconstruction, dir(geosph.Reconstruction)),
        (geosph.Wind, dir(geosph.Wind)),
    ):
        assert [name for name in names if name[0] != "_" and not (getattr(owner, name) and name in page)] == []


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
            assert not [module for module in imports_of(path) if f"{module}.".startswith(barred)], path


def test_only_their_makers_know_the_kinds_of_term():
    kinds = re.compile(r"geosph\.reconstruction\.terms\.\w+\.(Surface|WindSurface|Background|Normals|Scaled|Draw)$")
    knowing = {path for path in files_of(ROOT / "geosph") if any(map(kinds.match, imports_of(path)))}
    assert {path.relative_to(ROOT / "geosph").parts[0] for path in knowing if path.stem != "migration"} == {"fitting"}


def test_a_program_that_only_loads_knows_every_kind_of_part(tmp_path):
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "geosph").rglob("*.py"))
    code = "from geosph.reconstruction import loading, saving; print(list(saving.encoding._kinds()))"
    known = ast.literal_eval(run(["-c", code], tmp_path))
    assert set(re.findall(r'(?m)^class .*kind="([^"]+)"', sources)) <= set(known)
