"""What CDO and NCO need of a file, and the tools themselves where they are installed."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from support import SMOOTHING, series

import geosph
from geosph import GeosphError, GeosphWarning

ROWS, COLUMNS = np.meshgrid(np.arange(30.0, 70, 2), np.arange(-20.0, 40, 3), indexing="ij")
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))[::-1]
GRIDS = {
    "regular": {"resolution": 6},
    "masked": {"resolution": 6, "mask": "land"},
    "gaussian": {"like": xr.Dataset(coords={"lat": GAUSSIAN, "lon": np.arange(64) * 5.625})},
    "curvilinear": {"like": xr.Dataset(coords={"lat": (("j", "i"), ROWS), "lon": (("j", "i"), COLUMNS + ROWS / 9)})},
    "projected": {"crs": "EPSG:3035", "resolution": 2e5, "region": (2e6, 6e6, 1e6, 5e6)},
}
with_tools = pytest.mark.skipif(not (shutil.which("cdo") and shutil.which("ncwa")), reason="needs CDO and NCO")


@pytest.fixture(scope="module")
def levels():
    obs = xr.concat([series(slices=4), series(slices=4) - 20], pd.Index([850, 500], name="level"))
    return geosph.fit(obs, "tas", smoothing=SMOOTHING).compute()


def run(line, folder):
    done = subprocess.run(line.split(), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, (line, done.stderr)
    return done.stdout


@with_tools
@pytest.mark.parametrize("choice", [{}, {"level": 0}], ids=["levels", "one level"])
@pytest.mark.parametrize("kind", GRIDS)
def test_cdo_and_nco_get_what_xarray_does(levels, kind, choice, tmp_path):
    grid = levels.isel(choice).to_grid(**GRIDS[kind], uncertainty=True).compute()
    for name, times in (("all", slice(4)), ("a", slice(3)), ("b", 3)):
        geosph.write_netcdf(grid.isel(time=times), tmp_path / f"{name}.nc")
    tas, space = grid.tas, grid.tas.dims[-2:]
    by_area = tas.weighted(xr.ones_like(grid.lat) if kind == "projected" else np.cos(np.radians(grid.lat))).mean(space)
    assert "tas_std" in run("cdo sinfon all.nc", tmp_path)
    for line, expected, tolerance in (
        ("cdo fldmean all.nc", by_area, 0.02),
        ("cdo yearmean all.nc", tas.mean("time"), 1e-5),
        ("cdo mergetime a.nc b.nc", tas, 1e-5),
        ("ncrcat a.nc b.nc", tas, 1e-5),
        ("ncra a.nc b.nc", tas.mean("time"), 1e-5),
        (f"ncwa -a {','.join(space)} all.nc", tas.mean(space), 1e-5),
        ("cdo fldmean -remapcon,r720x360 all.nc", by_area, 0.15),
    ):
        run(f"{line} out.nc", tmp_path)
        found = xr.load_dataset(tmp_path / "out.nc")
        assert_allclose(found.tas.squeeze(), expected.squeeze(), atol=tolerance, err_msg=line)
        assert "time" not in expected.dims or (found.time == grid.time).all(), line
        (tmp_path / "out.nc").unlink()


@pytest.mark.parametrize("times", [slice(None), 0])
@pytest.mark.parametrize("kind", GRIDS)
def test_time_is_the_record_and_the_fill_a_number(levels, kind, times, tmp_path):
    grid = levels.isel(time=times).to_grid(**GRIDS[kind])
    geosph.write_netcdf(grid.transpose("level", ...), tmp_path / "grid.nc")
    with netCDF4.Dataset(tmp_path / "grid.nc") as file:
        tas = file["tas"]
        assert tas.dimensions[:2] == ("time", "level")
        assert file.dimensions["time"].isunlimited()
        assert tas._FillValue == 1e20
        assert np.ma.count_masked(tas[:]) == grid.tas.isnull().sum()
        assert ("grid_mapping" in tas.ncattrs()) == (kind not in ("gaussian", "curvilinear"))
        assert file[file["lat"].bounds].shape[:-1] == file["lat"].shape


@pytest.mark.parametrize(
    "change",
    [
        lambda grid: grid.coarsen(lat=2, lon=3).mean(),
        lambda grid: grid.isel(lat=slice(None, None, -1), lon=slice(None, None, 2)),
        lambda grid: grid.assign_coords(lon=grid.lon.copy(data=grid.lon % 360)).sortby("lon"),
        lambda grid: grid.interp(lat=np.arange(-85, 90, 10)),
    ],
)
def test_bounds_describe_the_axes_as_they_now_are(fitted, change, tmp_path):
    geosph.write_netcdf(change(fitted.to_grid(5)), tmp_path / "grid.nc")
    found = xr.load_dataset(tmp_path / "grid.nc")
    for axis in ("lat", "lon"):
        edges = found[found[axis].attrs["bounds"]].values
        assert_allclose(edges[1:, 0], edges[:-1, 1])
        assert_allclose(edges.mean(axis=1)[1:-1], found[axis][1:-1])


def test_so_do_corners_and_the_bounds_of_times(obs, tmp_path):
    months = pd.date_range("2020", periods=7, freq="MS")
    obs = series(slices=6).assign_coords(time_bnds=(("time", "bnds"), np.c_[months[:-1], months[1:]]))
    geosph.write_netcdf(geosph.fit(obs, "tas", smoothing=SMOOTHING).to_grid(**GRIDS["curvilinear"]), tmp_path / "a.nc")
    grid = xr.load_dataset(tmp_path / "a.nc", decode_coords="all")
    geosph.write_netcdf(grid.coarsen(j=2, i=2).mean(), tmp_path / "b.nc")
    assert_allclose(np.ptp(xr.load_dataset(tmp_path / "b.nc").lat_bnds.values, axis=-1), 4, atol=0.1)
    for changed in (grid.coarsen(time=2).mean(), grid.assign_coords(time=grid.time + np.timedelta64(40, "D"))):
        with pytest.warns(GeosphWarning, match="time bounds no longer fit"):
            geosph.write_netcdf(changed, tmp_path / "b.nc")
        assert "time_bnds" not in xr.load_dataset(tmp_path / "b.nc")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_an_encoding_is_honoured(fitted, lazy, suffix, tmp_path):
    write, path = geosph.write_netcdf if suffix == "nc" else geosph.write_zarr, tmp_path / f"grid.{suffix}"
    grid = fitted.to_grid(10, mask="land")
    grid = grid if lazy else grid.compute()
    grid.tas.encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 10.0,
        "zlib": True,
        "chunksizes": (2, 9, 9),
    }
    grid.time.encoding = {"units": "hours since 1900-01-01"}
    write(grid, path)
    found = xr.load_dataset(path, **{"engine": "zarr", "consolidated": False} if suffix == "zarr" else {})
    assert_allclose(found.tas, grid.tas, atol=0.0051)
    assert (found.tas.encoding["dtype"], found.time.encoding["units"]) == ("int16", "hours since 1900-01-01")
    assert suffix == "zarr" or (found.tas.encoding["zlib"], found.tas.encoding["chunksizes"]) == (True, (2, 9, 9))
    grid.tas.encoding["scale_factor"] = 1e-4
    with pytest.raises(GeosphError, match="encoding as int16"):
        write(grid, path)


@pytest.mark.parametrize("kind", ["regular", "projected", "curvilinear"])
def test_outputs_that_were_joined_can_be_drawn_and_written_again(fitted, kind, tmp_path):
    grid, paths = fitted.to_grid(**GRIDS[kind]), [tmp_path / "a.nc", tmp_path / "b.nc"]
    for path, times in zip(paths, ([0], [1]), strict=True):
        geosph.write_netcdf(grid.isel(time=times), path)
    geosph.write_netcdf(grid.isel(time=[0, 1]), tmp_path / "expected.nc")
    with xr.open_mfdataset(paths, data_vars="all", compat="no_conflicts") as joined:
        geosph.write_netcdf(joined, tmp_path / "found.nc")
        assert sum(bool(ax.images) for ax in geosph.plot_panels(joined).axes) == 2
    found, expected = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("found", "expected"))
    xr.testing.assert_identical(found.drop_attrs(deep=False), expected.drop_attrs(deep=False))


def one_file(obs, path):
    fitted = geosph.fit(obs.chunk(time=2), "tas", history=True, degree=6)
    (geosph.write_netcdf if path.suffix == ".nc" else geosph.write_zarr)(fitted.to_grid(30), path)
    fitted.save(path.with_suffix(".fit"))
    return fitted.compute().at(lat=15, lon=15).tas.values.ravel()


@pytest.mark.no_cover
def test_tasks_that_fill_a_cluster_can_fit_and_write(tmp_path):
    obs, paths = series(stations=40).assign_coords(time=np.arange(2001, 2006)), [tmp_path / "a.nc", tmp_path / "b.zarr"]
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        results = [future.result(timeout=120) for future in [client.submit(one_file, obs, path) for path in paths]]
    assert_allclose(xr.load_dataset(paths[0]).tas.sel(lat=15, lon=15), results[1], atol=1e-7)


def test_what_cannot_fit_in_memory_is_refused_with_its_size(fitted, monkeypatch):
    with pytest.raises(GeosphError, match=r"10,000,000,000 members needs about [\d,.]+ GiB"):
        fitted.sample(10**10, seed=0)
    monkeypatch.setattr("geosph.core.memory.memory_limit", lambda: 2**29)
    with pytest.raises(GeosphError, match="computed fit needs about"):
        fitted.sample(40_000, seed=0).compute()
