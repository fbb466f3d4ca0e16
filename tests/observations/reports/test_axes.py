"""Levels, members and steps, from files to titles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, series

import geosph
from geosph import GeosphError, GeosphWarning

AXES = {
    "level": xr.DataArray([850, 500], dims="level", attrs={"units": "hPa"}),
    "depth": xr.DataArray(np.float32([0.1, 0.5]), dims="depth", attrs={"units": "m", "positive": "down"}),
    "model": xr.DataArray(np.array(["b", "a"], object), dims="model"),
    "step": xr.DataArray(pd.to_timedelta([6, 12], "h").as_unit("ns"), dims="step"),
}
TITLES = {"level": "level 850 hPa", "depth": "depth 0.1 m", "model": "model b", "step": "step 6 h"}


def along(*names, slices=4):
    obs = series(stations=20, slices=slices, gaps=0).assign_coords(
        time=pd.date_range("2020", periods=slices, freq="12h")
    )
    obs = obs.assign(flat=obs.tas + 1).assign_coords(station=[f"s{i:02}" for i in range(20)])
    for i, name in enumerate(names):
        obs = obs.assign(tas=obs.tas + xr.DataArray([0, 10 + i], {name: AXES[name]}))
    return obs.transpose("time", ..., "station")


def opened(tmp_path, *parts, **options):
    for i, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"part{i}.nc")
    return geosph.open_observations(str(tmp_path / "part*.nc"), **options)


@pytest.mark.parametrize("names", [*([name] for name in AXES), ["level", "model"]], ids="-".join)
def test_an_axis_goes_all_the_way_through(names, tmp_path):
    obs = along(*names)
    found = opened(tmp_path, obs.isel(time=[0, 1]), obs.isel(time=[2, 3], station=slice(1, None)))
    assert_allclose(found.tas, obs.tas.where((obs.station != "s00") | (obs.time < obs.time[2])))
    assert (found.flat.dims, found.lat.dims) == (("time", "station"), ("station",))
    geosph.fit(found, "tas", smoothing=SMOOTHING).save(tmp_path / "fit.nc")
    grid = geosph.load_reconstruction(tmp_path / "fit.nc").to_grid(30)
    geosph.write_netcdf(grid, tmp_path / "grid.nc")
    written = xr.load_dataset(tmp_path / "grid.nc", decode_timedelta=True)
    for name in names:
        assert grid[name].variable.identical(AXES[name].variable)
        assert (written[name].values == AXES[name].values).all()
    assert TITLES[names[0]] in geosph.plot_map(grid.isel(dict.fromkeys(["time", *names], 0))).get_title()


@pytest.mark.filterwarnings("ignore:Merged")
@pytest.mark.filterwarnings("ignore:The table starts at midnight")
def test_binning_keeps_levels_apart():
    obs = along("level")
    found = geosph.open_observations(obs, freq="1D", totals=["flat"])
    assert_allclose(found.tas, obs.tas.resample(time="1D").mean())
    assert_allclose(found.flat, obs.flat.resample(time="1D").sum())


def test_files_may_hold_other_levels_or_one_each(tmp_path):
    obs = along("level")[["tas"]]
    assert_allclose(opened(tmp_path, obs.isel(level=[0]), obs.isel(level=[1])).tas.sel(level=obs.level), obs.tas)
    assert_allclose(opened(tmp_path, obs.isel(level=0), obs.isel(level=1)).tas.sel(level=obs.level), obs.tas)
    assert opened(tmp_path, obs.isel(level=0, time=[0]), obs.isel(level=0, time=[1], station=[0])).level == 850
    with pytest.raises(GeosphError, match="Some of the files have a dimension 'level'"):
        opened(tmp_path, obs, obs.isel(level=0, drop=True))


def test_forecasts_keep_their_start_and_their_valid_time(tmp_path):
    obs = along("step")
    obs.time.attrs["standard_name"] = "forecast_reference_time"
    obs.coords["valid_time"] = (obs.time + obs.step).assign_attrs(standard_name="time")
    found = opened(tmp_path, obs)
    assert_allclose(found.tas, obs.tas)
    assert (found.valid_time == obs.valid_time).all()
    assert found.time.attrs["standard_name"] == "forecast_reference_time"


def test_what_a_reader_leaves_out_it_names():
    rows = along().stack(report=["time", "station"]).reset_index("report")
    with pytest.warns(GeosphWarning, match="Left out 'layers'"):
        geosph.open_observations(rows.assign(layers=(("report", "layer"), np.ones((80, 3)))))


def test_a_stacked_dimension_is_saved_written_and_drawn(tmp_path):
    stacked = along("level").stack(case=["level", "time"])
    fitted = geosph.fit(stacked, "tas", smoothing=SMOOTHING)
    fitted.save(tmp_path / "fit.nc")
    grid = geosph.load_reconstruction(tmp_path / "fit.nc").to_grid(30)
    xr.testing.assert_allclose(grid.tas, fitted.to_grid(30).tas)
    for part in (grid, grid.isel(case=5)):
        geosph.write_netcdf(part, tmp_path / "grid.nc")
        assert_allclose(xr.load_dataset(tmp_path / "grid.nc").tas.squeeze(), part.tas)
    assert geosph.plot_map(grid.isel(case=4)).get_title() == "level 500 hPa, 2020-01-01"
    assert_allclose(geosph.open_observations(stacked).tas.sel(level=850), along("level").tas.sel(level=850))
