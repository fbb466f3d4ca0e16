"""The private names of other libraries are still there; and without each of them, the results are the same."""

import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import geosph
from geosph import internals
from geosph.conventions.sources import source_files
from geosph.observations.files import netcdf

FIT = """
import numpy as np, xarray as xr, geosph
lat, lon = np.random.default_rng(0).uniform(40, 50, (2, 12))
obs = xr.Dataset({"v": ("station", lat)}, {"lat": ("station", lat), "lon": ("station", lon)})
print(geosph.fit(obs, "v", smoothing=0.01, degree=20).at(lat=45, lon=45).v.values.item())
"""


@pytest.fixture
def without_private_names(monkeypatch):
    monkeypatch.setattr(internals, "_private", lambda *_: None)


def test_the_private_names_are_still_there():
    options = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    assert internals.known_numba_options(**options, no_such_option=True) == options
    assert internals.netcdf_lock_to_try() is not None
    assert internals._private("xarray.backends.netCDF4_", "NETCDF4_PYTHON_LOCK") is internals.netcdf_lock()
    assert internals._private("xarray.conventions", "encode_cf_variable")
    assert internals.holder_of_files(xr.Dataset()) is None
    assert internals._private("dask.system", "CPU_COUNT") == internals.cpu_count()
    assert callable(internals.scheduler_of([da.zeros(2)]))
    assert internals.registered_callbacks() is not None


@pytest.mark.parametrize(
    ("first", "environment"),
    [("from geosph import internals; internals._private = lambda *_: None", {}), ("", {"NUMBA_DISABLE_JIT": "1"})],
    ids=["without private names", "with NUMBA_DISABLE_JIT"],
)
def test_the_loops_are_compiled_all_the_same(first, environment, capsys):
    exec(FIT, {})
    words = [sys.executable, "-c", first + FIT]
    done = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(float(capsys.readouterr().out), rel=1e-10)


def test_the_lock_is_found_through_a_store(monkeypatch):
    lock = internals.netcdf_lock()
    monkeypatch.setattr(internals, "_private", lambda *_: None)
    assert internals.netcdf_lock.__wrapped__() is lock


@pytest.mark.parametrize("encoding", [{}, {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}], ids=str)
def test_files_are_written_and_read_the_same(encoding, obs, tmp_path, monkeypatch):
    grid = geosph.fit(obs.chunk(time=2), "tas", smoothing=1, degree=3).to_grid(30, mask="land")
    grid.tas.encoding |= encoding
    geosph.write_netcdf(grid, tmp_path / "usual.nc")
    monkeypatch.setattr(internals, "_private", lambda *_: None)
    monkeypatch.setattr(netcdf, "_LOCK_TO_TRY", None)
    geosph.write_netcdf(grid, tmp_path / "fallback.nc")
    with netcdf.open_raw(tmp_path / "usual.nc") as usual, netcdf.open_raw(tmp_path / "fallback.nc") as fallback:
        np.testing.assert_array_equal(fallback.tas, usual.tas)
        assert fallback.tas.dtype == usual.tas.dtype


@pytest.mark.usefixtures("without_private_names")
def test_the_files_behind_a_loaded_dataset_are_still_known(tmp_path):
    paths = [str(tmp_path / f"{i}.nc") for i in range(2)]
    for i, path in enumerate(paths):
        xr.Dataset({"v": ("time", [1.0])}, {"time": [i]}).to_netcdf(path)
    with xr.open_mfdataset(paths) as joined:
        assert source_files(joined.load()) == paths
    assert internals.cpu_count() == os.cpu_count()
