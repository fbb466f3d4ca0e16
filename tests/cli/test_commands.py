import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from support import series

from geosph.cli import main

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


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_interruption_leaves_nothing(stop):
    line = "fit obs.csv --smoothing 0.01 --degree 30 --resolution 0.25 --uncertainty -o out.nc"
    with subprocess.Popen(
        [*COMMAND, *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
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
    assert result.stderr.startswith("Error: Could not write"), result.stderr
    assert (result.returncode, sorted(os.listdir())) == (1, ["ids.txt", "obs.csv"])


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import geosph; geosph.fit; geosph.open_observations(geosph.sample_path('ships'))", {"matplotlib", "cartopy"}),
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
