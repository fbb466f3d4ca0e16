import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cartopy.crs import PlateCarree
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import city, series

import geosph
from geosph.cli import main
from geosph.fitting import graph

COMMAND = [sys.executable, "-m", "geosph"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    obs = series(gaps=0)
    obs.tas[0, 9] = 99.9
    obs.to_dataframe().to_csv("obs.csv")
    Path("ids.txt").write_text("s0\ns1\n")


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def test_fit_then_grid_then_plot(offline):
    summary = run(
        "fit obs.csv --exact ids.txt -o tas.nc --map tas.png --save fit.nc --rejected bad.csv --resolution 10 "
        "--uncertainty"
    )
    assert all(words in summary for words in ("5 slices", "1,499 used, 1 rejected", "10 reports matched"))
    assert "s9" in Path("bad.csv").read_text()
    run("grid fit.nc -o again.zarr --resolution 10 --select time=2020-02/2020-03")
    np.testing.assert_allclose(xr.open_zarr("again.zarr", consolidated=False).tas, xr.load_dataset("tas.nc").tas[1:3])
    for line in (
        "tas.nc -o a.png --hatch --projection north-polar --select 2020-04",
        "again.zarr -o b.pdf --kind panels --columns 1",
        "again.zarr -o c.gif --fps 5",
        "fit.nc -o d.png --stations --region 170,-150,0,30",
        "fit.nc -o e.png --kind residuals",
        "fit.nc -o f.png --kind diagnostics",
    ):
        run(f"plot {line}")
        assert Path(line.split()[2]).stat().st_size > 5000


def test_inspect_validate_and_analyse():
    assert all(
        words in run("inspect obs.csv") for words in ("300", "2020-01-01 to 2020-05-01", "0% gaps", "lat = 'lat'")
    )
    assert "Exact set  changes the RMSE by +" in run(
        "validate obs.csv --fekete 4 --exact ids.txt --method folds --max-slices 2"
    )
    assert "can carry degree 5" in run("analyse obs.csv --degree 5 --fekete 2")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit obs.csv -v tsa -o out.nc", "Did you mean 'tas'"),
        ("fit ob.csv -o out.nc", "Did you mean 'obs.csv'"),
        ("fit obs.csv -o obs.csv", "never overwritten"),
        ("fit obs.csv --exact ids.txt -o ids.txt", "never overwritten"),
        ("fit obs.csv --smoothing 0 -o out.nc --map out.doc", "no picture format"),
        ("fit obs.csv --select 1999 -o out.nc", "matches no slice"),
        ("grid obs.csv -o out.nc", "not a saved fit"),
        ("plot obs.csv -o out.png", "neither NetCDF nor Zarr"),
        ("plot tas.nc -o out.png --fps 5", "--fps does not apply to --kind map"),
    ],
)
def test_errors_are_plain_and_leave_nothing(line, words):
    assert words in run(line, code=1)
    assert sorted(os.listdir()) == ["ids.txt", "obs.csv"]


def test_workers_give_the_same_as_threads():
    line = "fit obs.csv --smoothing 0.01 --degree 10 --resolution 30 -o"
    run(f"{line} threads.nc")
    subprocess.run([*COMMAND, *line.split(), "cluster.nc", "--workers", "2"], check=True, timeout=120)
    xr.testing.assert_allclose(xr.load_dataset("cluster.nc"), xr.load_dataset("threads.nc"), rtol=1e-10)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr("geosph.cli.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "cannot be reached" in run(
            f"fit obs.csv -o out.nc --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}", code=1
        )


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_interruption_leaves_nothing(stop):
    line = "fit obs.csv --smoothing 0.01 --degree 30 --resolution 0.25 --uncertainty -o out.nc"
    with subprocess.Popen(
        [*COMMAND, *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and len(os.listdir()) < 3:
            time.sleep(0.01)
        time.sleep(0.5)
        process.send_signal(stop)
        try:
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, sorted(os.listdir())) == (130, ["ids.txt", "obs.csv"])


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_a_full_disk_leaves_nothing(output):
    result = subprocess.run(
        [*COMMAND, "fit", "obs.csv", "--smoothing", "0", "--degree", "3", "-o", output],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    assert result.stderr.splitlines()[-1].startswith("Error: Could not write"), result.stderr
    assert (result.returncode, sorted(os.listdir())) == (1, ["ids.txt", "obs.csv"])


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import geosph; geosph.fit; geosph.open_observations(geosph.sample_path('ships'))", {"matplotlib", "cartopy"}),
        (
            "import geosph; obs = geosph.open_observations(geosph.sample_path('radiosondes')); geosph.fit(obs, 'z500')",
            {"matplotlib", "cf_xarray", "scipy.optimize", "scipy.ndimage", "scipy.stats", "distributed"},
        ),
        ("import geosph.core", {"xarray", "dask", "pandas"}),
        ("from geosph.cli import main; main(['--help'], standalone_mode=False)", {"matplotlib", "cartopy", "numpy"}),
    ],
)
def test_imports_stay_light(code, absent):
    loaded = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    assert not absent & set(loaded.stdout.split())


def test_demo(offline):
    run("demo --output demo")
    assert sorted(os.listdir("demo")) == [
        f"{name}.{kind}" for name in ("radiosondes_jet", "ships_tas", "synop_mslp") for kind in ("nc", "png")
    ]
    pressure = xr.load_dataset("demo/synop_mslp.nc").mslp
    assert 930 < pressure.min() < 990 < 1030 < pressure.max() < 1070


def test_from_reports_to_a_warming_curve(months, offline):
    months[0].to_netcdf("months.nc")
    run(
        "fit months.nc --history --baseline 2001/2004 --mask land --resolution 10 -o a.nc --area-mean a.csv "
        "--series a.png --save fit.nc"
    )
    means = pd.read_csv("a.csv")
    assert list(means) == ["time", "tas", "tas_std"]
    assert abs(means.tas[:48].mean()) < 1e-9 < 0.3 < means.tas[48:].mean()
    assert "anomaly" in xr.load_dataset("a.nc").tas.long_name
    run("grid fit.nc --trend --resolution 10 --map trend.png -o trend.tif")
    run("grid fit.nc --anomalies --select 2006 --mask land --mask sea --area-mean b.csv")
    assert len(pd.read_csv("b.csv")) == 24
    run("plot fit.nc --station s3 -o station.png")
    assert "1 slice" in run(
        "fit months.nc --history-from fit.nc --select 2006-12 --anomalies --resolution 30 -o last.nc"
    )


def test_winds_rain_and_backgrounds(offline):
    sondes = geosph.sample_path("radiosondes")
    run(
        f"fit {sondes} --speed speed250 --direction direction250 --degree 20 --resolution 10 -o wind.nc --save wind.fit"
    )
    run("grid wind.fit --quantity vorticity --resolution 10 -o vorticity.nc")
    run("plot vorticity.nc --wind wind.nc --wind-style barbs -o a.png")
    run("fit obs.csv --smoothing 0.01 --degree 5 --resolution 5 -o first.nc")
    run("fit obs.csv --background first.nc --bounds 0,none --above 20 --resolution 30 -o chance.nc")
    assert xr.load_dataset("chance.nc").tas.round().max() == 1
    assert "RMSE" in run(f"validate {sondes} --speed speed250 --direction direction250 --degree 20")


def test_a_regional_network(offline):
    city()[0].to_netcdf("city.nc")
    assert "region auto" not in run("fit city.nc --map city.png")
    assert "--region auto" in run("fit city.nc -o globe.nc")
    run("fit city.nc --crs EPSG:25832 --resolution 500 -o utm.nc")
    assert np.diff(xr.load_dataset("utm.nc").x).max() == 500


def test_a_killed_run_goes_on_from_its_finished_slices(monkeypatch):
    series(60, 700, gaps=0).assign_coords(time=pd.date_range("2000", periods=700)).to_netcdf("long.nc")
    line, fit_block, fitted = "fit long.nc --smoothing 0 --degree 3 --resolution 30 -o", graph.fit_block, []
    run(f"{line} whole.zarr")
    dying = (
        "import itertools, os, dask.system; from geosph.fitting import graph; from geosph.cli import main\n"
        "calls, work = itertools.count(), graph.fit_block\n"
        "graph.fit_block = lambda *given: work(*given) if next(calls) < 4 else os._exit(9)\n"
        "dask.system.CPU_COUNT = 5  # the run goes on with other blocks than it began with\n"
        "dask.config.set(scheduler='synchronous'); main()"
    )
    assert subprocess.run([sys.executable, "-c", dying, *f"{line} out.zarr".split()]).returncode == 9
    assert "'--degree' changed" in run(f"{line} out.zarr --resume".replace("3 ", "2 ", 1), code=1)
    monkeypatch.setattr(
        graph,
        "fit_block",
        lambda shared, numbers, *rest: fitted.append(len(numbers)) or fit_block(shared, numbers, *rest),
    )
    assert "700 slices" in run(f"{line} out.zarr --resume")
    assert 0 < sum(fitted) < 600
    stores = (xr.open_zarr(name, consolidated=False) for name in ("whole.zarr", "out.zarr"))
    xr.testing.assert_allclose(*stores, rtol=0, atol=1e-11)
    assert not [*Path().glob(".*"), *Path("out.zarr").glob(".geosph*")]


def test_output_in_a_windows_code_page():
    done = subprocess.run(
        [*COMMAND, "analyse", "obs.csv", "--degree", "3"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (done.returncode, b"1/4pi" in done.stdout) == (0, True)


def test_a_map_marks_the_stations_and_shows_the_region_asked_for(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (drawn.append(figure), Path(path).touch()))
    run("fit obs.csv -v tas --exact ids.txt --degree 8 --resolution 10 --map a.png --save fit.nc")
    assert any("exact" in text.get_text() for text in drawn[0].findobj(Text))
    run("plot fit.nc -o b.png --select time=2020-01 --projection platecarree --region 10,50,-20,20")
    np.testing.assert_allclose(drawn[1].axes[0].get_extent(PlateCarree()), [10, 50, -20, 20], atol=1)
