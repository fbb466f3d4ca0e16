import csv
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import SMOOTHING, assert_cf, series
from threadpoolctl import threadpool_info, threadpool_limits

import geosph
from geosph import GeosphError
from geosph.fitting import single_slices
from geosph.output import writing
from geosph.parallel import blas_threads


def test_a_grid_is_strict_cf_and_says_how_it_was_made(fitted, tmp_path):
    grid = fitted.to_grid(10, uncertainty=True, max_distance_km=900)
    geosph.write_netcdf(grid, tmp_path / "tas.nc")
    assert_cf(tmp_path / "tas.nc")
    stored = xr.load_dataset(tmp_path / "tas.nc", decode_coords="all")
    xr.testing.assert_equal(stored, grid)
    assert (stored.tas.units, stored.tas.standard_name, stored.tas.ancillary_variables) == (
        "degC",
        "air_temperature",
        "tas_std",
    )
    assert (stored.geosph_exact_stations, stored.geosph_degree) == ('["s0", "s100"]', 20)


@pytest.mark.parametrize("case", ["360_day", "one slice", "no time", "levels", "odd name", "array", "region"])
def test_other_shapes_are_strict_cf(obs, tmp_path, case):
    name = "Temp (°C)/2m" if case == "odd name" else "tas"
    obs = {
        "360_day": obs.assign_coords(time=xr.date_range("2000-02-28", periods=5, calendar="360_day", use_cftime=True)),
        "no time": obs.isel(time=[0]).drop_vars("time"),
        "levels": obs.expand_dims(level=[850, 500], member=[0, 1]).assign_coords(
            level=("level", [850, 500], {"units": "hPa"})
        ),
        "odd name": obs.rename(tas=name).drop_attrs(),
    }.get(case, obs)
    grid = geosph.fit(obs, name, smoothing=0, degree=2).to_grid(
        10, region=(170, -170, 0, 30) if case == "region" else None, uncertainty=True
    )
    grid = {"one slice": grid.isel(time=0), "array": grid[name]}.get(case, grid)
    geosph.write_netcdf(grid, tmp_path / "out.nc")
    assert_cf(tmp_path / "out.nc")
    stored = xr.load_dataset(tmp_path / "out.nc")
    assert "lat_bnds" in stored
    if case != "no time":
        np.testing.assert_array_equal(stored.time, grid.time)


@pytest.mark.parametrize(("write", "name"), [(geosph.write_netcdf, "tas.nc"), (geosph.write_zarr, "tas.zarr")])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failed_run_changes_nothing(fitted, tmp_path, write, name, error):
    def failing(block):
        raise error

    grid = fitted.to_grid(30)
    write(grid * 0, tmp_path / name)
    write(grid, tmp_path / name)
    with pytest.raises(error):
        write(
            grid.assign(tas=grid.tas.copy(data=grid.tas.data.map_blocks(failing, meta=grid.tas.data._meta))),
            tmp_path / name,
        )
    assert os.listdir(tmp_path) == [name]
    with xr.open_dataset(tmp_path / name, **{"consolidated": False} if "zarr" in name else {}) as stored:
        np.testing.assert_array_equal(stored.tas, grid.tas)


def test_a_killed_run_changes_nothing_and_the_next_one_tidies_up(fitted, tmp_path):
    script = (
        "import os, dask.array as da, geosph, xarray as xr\n"
        "dying = da.zeros(4).map_blocks(lambda block: os._exit(9), meta=da.zeros(4)._meta)\n"
        "geosph.write_netcdf(xr.DataArray(dying), 'tas.nc')"
    )
    (tmp_path / "tas.nc").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert (tmp_path / "tas.nc").read_text() == "earlier"
    geosph.write_netcdf(fitted.to_grid(30), tmp_path / "tas.nc")
    assert os.listdir(tmp_path) == ["tas.nc"]


def test_ctrl_c_does_not_leave_the_netcdf_lock_held(fitted, tmp_path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class InterruptedOnRelease:
        held, uses = False, 0

        def __enter__(self):
            assert not self.held
            self.held, self.uses = True, self.uses + 1

        def __exit__(self, *error):
            if self.uses == 2:
                signal.raise_signal(signal.SIGINT)
            self.held = False

    lock = InterruptedOnRelease()
    monkeypatch.setattr(writing, "netcdf_lock", lambda: lock)
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        geosph.write_netcdf(fitted.to_grid(30), tmp_path / "tas.nc")
    assert not lock.held
    assert os.listdir(tmp_path) == []


def test_the_input_is_never_overwritten(obs, tmp_path):
    obs.to_netcdf(tmp_path / "in.nc")
    (tmp_path / "link.nc").symlink_to(tmp_path / "in.nc")
    for opened in (geosph.open_observations(tmp_path / "in.nc"), xr.load_dataset(tmp_path / "in.nc")):
        grid = geosph.fit(opened.isel(time=[0]), "tas", smoothing=0, degree=1).to_grid(30)
        for data in (grid, grid.tas - 1):
            with pytest.raises(GeosphError, match="never overwritten"):
                geosph.write_netcdf(data, tmp_path / "link.nc")
    with pytest.raises(GeosphError, match="does not exist"):
        geosph.write_netcdf(grid, tmp_path / "no" / "out.nc")


def test_zarr_never_replaces_an_ordinary_folder(fitted, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(GeosphError, match="not a Zarr store"):
        geosph.write_zarr(fitted.to_grid(30), tmp_path)


def test_rejections_as_csv_keep_text_as_text(obs, tmp_path):
    obs.tas[2, 0] = 99.9
    obs["station"] = ["=cmd(),x", *obs.station.values[1:]]
    geosph.fit(obs.chunk(time=2), "tas", smoothing=SMOOTHING).write_rejected(tmp_path / "bad.csv")
    (row,) = csv.DictReader((tmp_path / "bad.csv").read_text().splitlines())
    assert (row["time"], row["station"], row["observed"]) == ("2020-03-01", "'=cmd(),x", "99.9")


def test_each_block_is_fitted_once_and_shares_one_solver(obs, tmp_path, monkeypatch):
    solvers, solve = [], single_slices.solve_slices
    monkeypatch.setattr(
        single_slices, "solve_slices", lambda solver, *rest: (solvers.append(solver), solve(solver, *rest))[1]
    )
    fitted = geosph.fit(obs.chunk(time=2), "tas", smoothing=SMOOTHING)
    for run in (
        lambda: geosph.write_netcdf(fitted.to_grid(30, uncertainty=True), tmp_path / "tas.nc"),
        fitted.compute,
        fitted.stations.compute,
    ):
        solvers.clear()
        run()
        assert (len(solvers), len(set(map(id, solvers)))) == (3, 1)


def test_blas_threads_are_limited_in_overlapping_tasks_and_restored(request):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, gate = [], threading.Barrier(2)

    def task():
        with blas_threads(alone=False):
            gate.wait()
            seen.append(counts())

    def apart(call):  # a living thread that has set a limit keeps other threads from changing it
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(call).result()

    original = apart(lambda: threadpool_limits(2, "blas"))
    request.addfinalizer(lambda: apart(original.restore_original_limits))
    before = counts()
    for _ in range(3):
        dask.compute(dask.delayed(task)(), dask.delayed(task)(), num_workers=2)
    assert seen == [{1}] * 6
    assert counts() == before


@pytest.fixture
def on_disk(tmp_path):
    """A lazily read file, and its grid as threads compute it."""
    series(slices=12).to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc", chunks={"time": 2}) as obs:
        yield obs, geosph.fit(obs, "tas", exact=["s0"], smoothing=SMOOTHING).to_grid(10).tas.values


@pytest.mark.parametrize("scheduler", ["synchronous", "processes"])
@pytest.mark.no_cover
def test_netcdf_to_netcdf_on_local_schedulers(on_disk, tmp_path, scheduler):
    with dask.config.set(scheduler=scheduler, num_workers=2):
        geosph.write_netcdf(
            geosph.fit(on_disk[0], "tas", exact=["s0"], smoothing=SMOOTHING).to_grid(10), tmp_path / "out.nc"
        )
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").tas, on_disk[1], rtol=1e-11)


@pytest.mark.no_cover
def test_a_cluster_gives_the_same_even_if_a_worker_dies(on_disk, tmp_path):
    marker = tmp_path / "died"

    def die_once(block, block_id=None):
        if block_id[0] == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        grid = geosph.fit(on_disk[0], "tas", exact=["s0"], smoothing=SMOOTHING).to_grid(10)
        geosph.write_zarr(grid, tmp_path / "out.zarr")
        grid["tas"].data = grid.tas.data.map_blocks(die_once, meta=grid.tas.data._meta)
        geosph.write_netcdf(grid, tmp_path / "out.nc")
    assert marker.exists()
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").tas, on_disk[1], rtol=1e-11)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr", consolidated=False).tas, on_disk[1], rtol=1e-11)


def test_a_grid_is_stored_slice_by_slice_with_one_marker_and_units_that_udunits_reads(fitted, tmp_path):
    grid = fitted.to_grid(2.0)
    grid.tas.attrs["units"] = "C"
    geosph.write_netcdf(grid, tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["tas"].chunking()[1:] == [90, 180]
        assert file["tas"].units == "degC"
        assert "missing_value" not in file["tas"].ncattrs()


def test_numbered_points_keep_their_axis(fitted, tmp_path):
    points = fitted.at(lat=[0, 1], lon=[2, 3]).assign_coords(point=[7, 9])
    geosph.write_netcdf(points, tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc")["point"].values.tolist() == [7, 9]


def test_the_link_that_an_input_was_read_through_is_not_replaced(obs, tmp_path):
    obs.to_netcdf(tmp_path / "real.nc")
    (tmp_path / "middle.nc").symlink_to("real.nc")
    (tmp_path / "in.nc").symlink_to("middle.nc")
    grid = geosph.fit(geosph.open_observations(tmp_path / "in.nc"), "tas", smoothing=0, degree=2).to_grid(30)
    with pytest.raises(geosph.GeosphError, match="input"):
        geosph.write_netcdf(grid, tmp_path / "middle.nc")


def test_a_curved_grid_that_was_thinned_gets_cells_that_touch(tmp_path):
    y, x = np.mgrid[:12, :12]
    places = {"lat": (("y", "x"), 40 + y + 0.1 * x, {"standard_name": "latitude"})}
    places["lon"] = (("y", "x"), 5 + x - 0.1 * y, {"standard_name": "longitude"})
    geosph.write_netcdf(xr.Dataset({"f": (("y", "x"), 1.0 * x)}, places), tmp_path / "a.nc")
    geosph.write_netcdf(xr.load_dataset(tmp_path / "a.nc").thin(2), tmp_path / "b.nc")
    thinned = xr.load_dataset(tmp_path / "b.nc")
    np.testing.assert_allclose(np.ptp(thinned[thinned.lat.bounds].values[3, 3]), 2.2, atol=0.05)


def test_a_folder_that_holds_a_link_on_the_way_to_an_input_is_not_replaced(obs, tmp_path):
    obs.to_netcdf(tmp_path / "real.nc")
    obs.tas.to_zarr(tmp_path / "store.zarr")
    (tmp_path / "store.zarr" / "middle.nc").symlink_to("../real.nc")
    (tmp_path / "in.nc").symlink_to("store.zarr/middle.nc")
    grid = geosph.fit(geosph.open_observations(tmp_path / "in.nc"), "tas", smoothing=0, degree=2).to_grid(30)
    with pytest.raises(geosph.GeosphError, match="holds"):
        geosph.write_zarr(grid, tmp_path / "store.zarr")
