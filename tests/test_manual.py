"""The examples, and the code, the commands and the links on the manual's pages."""

import contextlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import geosph
from geosph.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NAMED_STATIONS = ["10384", "72503", "89009", "91165"]
# Users see the warnings, and go on. That a line has run here says too little to count as coverage.
pytestmark = [pytest.mark.filterwarnings("ignore::geosph.GeosphWarning"), pytest.mark.no_cover]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.stem)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A folder with the files that the pages take their reader to have."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    with contextlib.chdir(folder):
        runpy.run_path(str(ROOT / "examples" / "made_up_reports.py"))
        xr.load_dataset("reports.nc").isel(station=slice(22)).to_netcdf("reports.nc")  # to be quick
        month = xr.load_dataset("reports.nc").sel(time=["2020-07-01"])
        month.assign_coords(time=pd.to_datetime(["2021-07-01"])).to_netcdf("july.nc")
        geosph.fit(xr.load_dataset("reports.nc").isel(time=slice(6, None, 12)), "tas", degree=10).save("kept.nc")
        places = pd.DataFrame({"lat": rng.uniform(45, 50, 120), "lon": rng.uniform(5, 12, 120)})
        places.assign(precip=(20 * np.sin(places["lon"])).clip(0).round(1)).to_csv("gauges.csv", index=False)
        cells = {"lat": np.arange(44.9, 50.2, 0.1), "lon": np.arange(4.9, 12.2, 0.1)}
        echoes = np.outer(cells["lat"] / 60, 20 * np.sin(cells["lon"])).clip(0)
        xr.DataArray(echoes, cells, name="precip", attrs={"units": "mm"}).to_netcdf("radar.nc")
        dates, some = pd.date_range("2020", periods=12), places[:40]
        wet = [some.assign(time=day, precip=(20 * np.sin(some["lon"] + day.day)).clip(0).round(1)) for day in dates]
        pd.concat(wet).to_csv("daily.csv", index=False)
        days = pd.Timestamp("2016") + pd.to_timedelta(np.arange(120) // 4, "D")
        places.assign(id=np.arange(120) % 40, time=days, temp=places["lat"] / 3).to_csv("profiles.csv", index=False)
        Path("sites.txt").write_text("01;Oslo;59.9;10.7;94\n02;Bergen;60.4;5.3;12\n")
        Path("reports.csv").write_text("id,tas\n01,3.5\n02,6.1\n")
    return folder


EXAMPLES = {
    "weather_field.py": ("europe.png", "Zugspitze"),
    "upper_air.py": ("direction.png", ""),
    "surface_chart.py": ("surface_chart.png", ""),
    "regional_maps.py": ("city.png", ""),
    "showers.py": ("percent.png", ""),
    "mixed_networks.py": ("offsets.png", "sensor"),
    "early_network.py": ("early_network.png", "patterns of 40 fields"),
    "at_sea.py": ("increment.png", ""),
    "warming_curve.py": ("warming.png", "K a decade"),
    "land_warming.py reports.nc": ("land_warming.png", ""),
    "bulletin.py kept.nc july.nc": ("bulletin.png", ""),
    "ocean_floats.py": ("floats.png", "with a time scale"),
    "series_on_a_cluster.py": ("mslp.zarr", "2000-12-01"),
    "reproduce_paper.py --quick": ("paper_error_by_r.png", "least squares on X_N"),
}


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    """With thinner samples, a rougher tuning and smaller pictures, since only the code is on trial."""
    read = geosph.open_observations

    def thinned(source, **options):
        obs = read(source, **options)
        if not isinstance(source, Path) or source.parent != geosph.sample_path("synop").parent:
            return obs
        is_kept = (np.arange(obs.sizes["station"]) % 4 == 0) | obs["station"].isin(NAMED_STATIONS)
        return obs.isel(station=is_kept)

    monkeypatch.setattr(geosph, "open_observations", thinned)
    monkeypatch.setattr("geosph.fitting.choosing.REPORTS_IN_ALL", 1200)
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: save(figure, path, dpi=30))


def test_no_example_is_left_out():
    run = {line.split()[0] for line in EXAMPLES} | {"made_up_reports.py"}
    assert {path.name for path in ROOT.glob("examples/*.py")} == run


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("line", EXAMPLES)
def test_example(line, monkeypatch, capsys):
    (script, *arguments), (output, printed) = line.split(), EXAMPLES[line]
    command = [str(ROOT / "examples" / script), *arguments]
    if "cluster" in script:  # its workers import the main module
        said = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True).stdout
    else:
        monkeypatch.setattr(sys, "argv", command)
        runpy.run_path(command[0], run_name="__main__")
        said = capsys.readouterr().out
    assert printed in said
    assert Path(output).exists()


@pytest.mark.usefixtures("folder")
@pages_with("python")
def test_code_on_a_page(page):
    if page.stem == "architecture":  # excerpts, each of whose lines must still be in the source
        paths = [*ROOT.glob("geosph/**/*.py"), ROOT / "tests/fitting/test_model.py"]
        source = "".join(path.read_text("utf-8") for path in paths)
        lines = [
            re.sub(r"( \.\.\.)?(  #.*)?$", "", line) for code in blocks(page, "python") for line in code.split("\n")
        ]
        assert [line for line in lines if line not in source] == []
        return
    code = "\n".join(blocks(page, "python"))
    if "xclim" in code:  # it would replace the units of pint in the tests that follow
        subprocess.run([sys.executable, "-c", code], check=True)
    else:
        exec(code, {})
    written = re.findall(r'(?m)^.*(?:write_\w+|save|savefig)\(.*"([^"]+)"\)$', code)
    assert [name for name in written if not Path(name).exists()] == []
    if shutil.which("cdo") and shutil.which("ncra"):
        for line in re.findall(r"(?m)^(?:cdo|nc[a-z]+) .*", "".join(blocks(page, "sh"))):
            subprocess.run(line.split(), check=True, capture_output=True)


@pages_with("sh")
def test_commands_on_a_page_have_their_flags(page):
    for line in re.findall(r"(?m)^geosph .*", "".join(blocks(page, "sh")).replace("\\\n", "")):
        _, command, *words = shlex.split(line)
        known = {flag for option in main.commands[command].params for flag in option.opts}
        assert {word.split("=")[0] for word in words if word.startswith("-")} <= known, line


def test_links_lead_somewhere():
    for page in (*PAGES, ROOT / "datasets" / "README.md"):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (page, anchor)


def test_every_public_name_exists_and_is_in_the_manual():
    glance, reference = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "reference.rst"))
    for owner in (geosph, geosph.core, geosph.Reconstruction, geosph.Wind):
        names = [name for name in getattr(owner, "__all__", dir(owner)) if name[0] != "_"]
        assert [name for name in names if not (getattr(owner, name) and name in glance)] == []
    assert {*geosph.__all__, *geosph.core.__all__} - set(re.findall(r"\w+", reference)) == {"__version__"}
