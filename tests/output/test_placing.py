"""Results as other tools see them."""

import csv

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from cf_units import Unit
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from support import SMOOTHING, assert_cf, scattered, series

import geosph
from geosph import GeosphError, GeosphWarning

EUROPE = {"resolution": 2e5, "crs": "EPSG:3035", "region": (3e6, 5e6, 2e6, 4e6)}
ROTATED = CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162,
    }
)


@pytest.mark.parametrize(("write", "name"), [(geosph.write_netcdf, "a.nc"), (geosph.write_geotiff, "a.tif")])
@pytest.mark.parametrize("options", [{"resolution": 10}, EUROPE], ids=["degrees", "projected"])
def test_rioxarray_finds_each_cell_in_its_place(fitted, tmp_path, write, name, options):
    write(fitted.to_grid(**options), tmp_path / name)
    with rioxarray.open_rasterio(tmp_path / name if "tif" in name else f"NETCDF:{tmp_path / name}:tas") as raster:
        lon, lat = Transformer.from_crs(raster.rio.crs.to_wkt(), 4326, always_xy=True).transform(
            raster.x[3].item(), raster.y[1].item()
        )
        assert_allclose(raster[:, 1, 3], fitted.at(lat=lat, lon=lon).tas[:, 0], atol=1e-6)


def test_a_geotiff_serves_as_a_grid_and_as_a_covariate(obs, fitted, tmp_path):
    heights = fitted.isel(time=0).to_grid(**EUROPE).tas.assign_attrs(units="km")
    geosph.write_geotiff(heights, tmp_path / "dem.tif")
    obs = obs.assign_coords(elevation=("station", np.linspace(0, 900, 300)))
    sloped = geosph.fit(
        obs.assign(tas=obs.tas - 0.006 * obs.elevation), "tas", covariates=["elevation"], smoothing=SMOOTHING
    )
    grid = sloped.to_grid(like=tmp_path / "dem.tif", covariates={"elevation": str(tmp_path / "dem.tif")})
    assert_allclose(grid.tas[:, ::-1], sloped.to_grid(**EUROPE, covariates={"elevation": heights}).tas, atol=1e-6)
    assert CRS.from_cf(grid[grid.tas.grid_mapping].attrs).to_epsg() == 3035
    with pytest.raises(GeosphError, match="never overwritten"):
        geosph.write_geotiff(grid, tmp_path / "dem.tif")


def test_a_rotated_grid_with_only_its_axes_and_cells_off_the_earth(fitted):
    grid = fitted.to_grid(2, crs=ROTATED, region=(-1, 9, -1, 9))
    assert_allclose([grid.lat[0, 0], grid.lon[0, 0]], [50.75, 18])
    xr.testing.assert_allclose(fitted.to_grid(like=grid.drop_vars(["lat", "lon"])), grid)
    disc = fitted.to_grid(1e6, crs="+proj=ortho +lat_0=0 +lon_0=0", region=(-7e6, 7e6, -7e6, 7e6)).tas[0]
    assert disc[0, 0].isnull() & disc[7, 7].notnull()


def test_points_keep_their_labels(fitted):
    lat = xr.DataArray([10.0, 20], {"site": ["a", "b"]})
    listed = fitted.at(lat=lat, lon=2 * lat)
    assert listed.tas.sel(site="b").equals(listed.tas.isel(point=1))
    crossed = fitted.at(lat=lat, lon=xr.DataArray([20.0, 40, 60], {"leg": [1, 2, 3]}))
    assert crossed.tas.dims == ("time", "site", "leg")
    assert_allclose(crossed.tas.sel(site="b", leg=2), listed.tas[:, 1])


def test_a_track_is_sampled_at_its_own_times():
    obs = series(60, 30).assign_coords(time=pd.date_range("2020", periods=30))
    fitted, (lat, lon) = geosph.fit(obs, "tas", smoothing=SMOOTHING).compute(), scattered(20, 4)
    days = np.random.default_rng(0).uniform(0, 29, 20)
    times = pd.Timestamp("2020") + pd.to_timedelta(days, "D")
    track = fitted.at(lat=lat, lon=lon, time=times, uncertainty=True)
    everywhere = fitted.at(lat=lat, lon=lon).tas
    assert_allclose(track.tas, [np.interp(day, np.arange(30), everywhere[:, i]) for i, day in enumerate(days)])
    ship = xr.DataArray(lat[:3], {"time": obs.time.values[[4, 9, 2]]})
    assert_allclose(
        fitted.at(lat=ship, lon=0, time=ship.time).tas, np.diag(fitted.at(lat=lat[:3], lon=0).tas[[4, 9, 2]])
    )
    with pytest.warns(GeosphWarning, match="does not cover 1 point"):
        assert fitted.at(lat=[0, 0], lon=[0, 0], time=["2020-01-05", "2021-01-05"]).tas.count() == 1


def test_csv_keeps_text_as_text(fitted, tmp_path):
    lat = xr.DataArray([10.0, 20], {"site": ["=a()", "b, c"]})
    geosph.write_csv(points := fitted.at(lat=lat, lon=lat), tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [(row["time"], row["site"]) for row in rows[:2]] == [("2020-01-01", "'=a()"), ("2020-01-01", "b, c")]
    assert [float(row["tas"]) for row in rows] == points.tas.values.ravel().tolist()


def test_bounds_and_methods_go_from_the_reports_to_the_file(tmp_path):
    table = series(40, 6).assign_coords(time=pd.date_range("2020", periods=6, freq="8h")).to_dataframe()
    with pytest.warns(GeosphWarning, match="Merged"):
        fitted = geosph.fit(geosph.open_observations(table, freq="1D"), "tas", smoothing=SMOOTHING)
    fitted.save(tmp_path / "fit.nc")
    geosph.write_netcdf(geosph.load_reconstruction(tmp_path / "fit.nc").to_grid(30), tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file["time"].units, file["tas"].cell_methods) == ("days since 2020-01-01", "time: mean")
        assert file[file["time"].bounds][:].tolist() == [[0, 1], [1, 2]]


def test_derived_units_mean_what_they_say(climate):
    assert_allclose(Unit(climate.trend().at(lat=0, lon=0).tas.units).convert(1, "K/year"), 0.1)
    assert_allclose(Unit(climate.anomalies().at(lat=0, lon=0).tas.units).convert(1, "K"), 1)


def test_every_kind_of_result_is_strict_cf(climate, fitted, tmp_path):
    wind = geosph.fit_wind(
        series(40, 2).rename(tas="u").drop_attrs().assign(v=lambda obs: obs.u), degree=2, smoothing=0
    )
    lat = xr.DataArray([10.0, 20], {"site": ["a", "b"]})
    results = {
        "projected": fitted.to_grid(**EUROPE, uncertainty=True),
        "rotated": fitted.to_grid(2, crs=ROTATED, region=(0, 10, 0, 10)),
        "anomalies": climate.anomalies().to_grid(30, mask="land"),
        "climatology": climate.climatology().to_grid(30),
        "trend": climate.trend().to_grid(30, uncertainty=True),
        "means": fitted.area_mean(mask={"land": "land", "sea": "sea"}, uncertainty=True),
        "members": fitted.sample(2, seed=0).to_grid(30),
        "chance": fitted.exceedance(15).to_grid(30),
        "gradient": fitted.gradient(30),
        "zonal": fitted.zonal_mean(30),
        "wind": wind.to_grid(**EUROPE, uncertainty=True),
        "vorticity": wind.vorticity().to_grid(30),
        "series": fitted.at(lat=lat, lon=lat),
        "points": fitted.isel(time=0).at(lat=lat, lon=lat),
        "track": fitted.at(lat=lat, lon=lat, time=["2020-02-03", "2020-01-04"]),
    }
    for name, result in results.items():
        geosph.write_netcdf(result, tmp_path / f"{name}.nc")
    assert_cf(*tmp_path.iterdir())
    with netCDF4.Dataset(tmp_path / "climatology.nc") as file:
        assert (file["time"].climatology, file["tas"].cell_methods) == (
            "climatology_bnds",
            "time: mean within years time: mean over years",
        )
