"""The same data, in any form and through any door, give the same field."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pint_xarray
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner
from support import SMOOTHING, dataset, scattered, series, wavy

import geosph
from geosph import GeosphError, GeosphWarning, core
from geosph.cli import main

UNITS = pint_xarray.unit_registry
PROBE = dict(zip(("lat", "lon"), scattered(40, 99), strict=True))
RNG = np.random.default_rng(3)
HEIGHT, WEIGHTS, SHUFFLE = RNG.uniform(0, 2000, 120).round(), RNG.uniform(0.2, 5, 120), RNG.permutation(120)
MASK = np.isin(np.arange(120), [2, 3, 40])


def reports():
    obs = series(stations=120, slices=3).assign_coords(elevation=("station", HEIGHT, {"units": "m"}))
    return obs.assign(tas=obs.tas.copy(data=(obs.tas - 0.006 * obs.elevation).round(2).values))


def field(obs, **options):
    fitted = geosph.fit(obs, "tas", covariates=["elevation"], **{"smoothing": SMOOTHING} | options)
    found = fitted.at(**PROBE, uncertainty=True)
    return found.sortby(found.tas.dims[0]).to_array().values


def in_radians(obs):
    return obs.assign_coords({name: np.radians(obs[name]).assign_attrs(units="radian") for name in ("lat", "lon")})


def by_cf_alone(obs):
    obs = obs.rename(lat="a", lon="b", elevation="c", time="d")
    obs["a"].attrs, obs["b"].attrs = {"units": "degree_N"}, {"standard_name": "longitude"}
    return obs.assign_coords(c=(obs.c / 0.3048).assign_attrs(standard_name="surface_altitude", units="ft"))


def packed(obs):
    stored = ((obs.tas + 50) * 100).round().fillna(65535).astype("u2").values.view("i2")
    attrs = {"scale_factor": 0.01, "add_offset": -50.0, "_Unsigned": "true", "_FillValue": np.int16(-1)}
    return obs.assign(tas=(obs.tas.dims, stored, attrs | {"valid_range": np.int16([0, -6])}))


FORMS = {
    "radians": in_radians,
    "west": lambda obs: obs.assign_coords(lon=(-obs.lon).assign_attrs(units="degrees_west")),
    "degrees": lambda obs: obs.assign_coords(lat=obs.lat.assign_attrs(units="degrees")),
    "CF alone": by_cf_alone,
    "pint": lambda obs: in_radians(obs).pint.quantify(),
    "packed": packed,
    "decoded": lambda obs: xr.decode_cf(packed(obs)),
    "lazy": lambda obs: packed(obs).chunk(time=1),
    "shuffled": lambda obs: obs.isel(time=[2, 0, 1], station=SHUFFLE),
    "zoned": lambda obs: obs.assign_coords(time=obs.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "periods": lambda obs: obs.assign_coords(time=obs.indexes["time"].to_period("M")),
}


@pytest.mark.parametrize("door", [lambda obs: obs, geosph.open_observations], ids=["fit", "open"])
@pytest.mark.parametrize("form", FORMS)
def test_observations(form, door):
    np.testing.assert_allclose(field(door(FORMS[form](reports()))), field(reports()), rtol=1e-7)


@pytest.mark.parametrize("form", ["zoned", "periods", "shuffled", "pint"])
def test_written_times_and_units_are_plain(form, tmp_path):
    geosph.write_netcdf(geosph.fit(FORMS[form](reports()), "tas", smoothing=SMOOTHING).to_grid(60), tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    np.testing.assert_array_equal(stored.time, reports().time)
    assert stored.tas.units == "degC"


def test_repeated_times_and_unmarked_radians_draw_a_warning():
    with pytest.warns(GeosphWarning, match="repeats 2020-01-01"):
        field(reports().isel(time=[0, 0]))
    with pytest.warns(GeosphWarning, match="look like radians"):
        field(in_radians(reports()).drop_attrs())


def test_a_valid_range_is_applied_and_counted_unless_it_is_stale():
    obs, clean = reports(), reports()
    obs.tas[0, 0], clean.tas[0, 0] = 70, np.nan
    with pytest.warns(GeosphWarning, match="1 value of 'tas' outside its valid range"):
        found = field(obs.assign(tas=obs.tas.assign_attrs(valid_max=60)), outliers="keep")
    np.testing.assert_allclose(found, field(clean, outliers="keep"))
    with pytest.warns(GeosphWarning, match="left over from other units"):
        found = field(clean.assign(tas=clean.tas.assign_attrs(valid_range=[150, 350])))
    np.testing.assert_allclose(found, field(clean))


PER_STATION = {
    "DataArray": lambda a, ids: xr.DataArray(a, {"station": ids})[SHUFFLE],
    "other dimension": lambda a, ids: xr.DataArray(a, {"site": ids})[SHUFFLE],
    "Series": lambda a, ids: pd.Series(a, ids).iloc[SHUFFLE],
    "dict": lambda a, ids: dict(zip(ids[SHUFFLE], a[SHUFFLE], strict=True)),
    "DataFrame": lambda a, ids: pd.DataFrame([a] * 3, reports().indexes["time"].to_period(), ids).iloc[::-1, SHUFFLE],
    "long Series": lambda a, ids: pd.DataFrame([a] * 3, reports().indexes["time"], ids).iloc[:, SHUFFLE].stack(),
    "masked": lambda a, ids: np.ma.array(a),
    "numbers": lambda a, ids: a.astype(float),
}


@pytest.mark.parametrize("form", PER_STATION)
def test_weights_and_exact_follow_their_labels(form):
    obs = reports()
    options = {name: PER_STATION[form](a, obs.station.values) for name, a in (("weights", WEIGHTS), ("exact", MASK))}
    np.testing.assert_allclose(field(obs, **options), field(obs, weights=WEIGHTS, exact=MASK), rtol=1e-9)


def test_a_series_without_ids_is_refused_once_the_stations_are_sorted():
    table = reports().isel(time=0, drop=True).to_dataframe().reset_index().assign(trusted=MASK)
    with pytest.raises(GeosphError, match="set_index"):
        field(geosph.open_observations(table), exact=table["trusted"])
    with pytest.warns(GeosphWarning, match="applied in order"):
        np.testing.assert_array_equal(field(reports(), exact=table["trusted"]), field(reports(), exact=MASK))


@pytest.mark.parametrize("count", [8, 120])
def test_units_and_a_common_weight_change_nothing(count):
    obs = reports().isel(station=slice(count))
    weights = np.r_[0, WEIGHTS[1:count]]
    expected = field(obs, smoothing="auto", weights=weights, exact=["s0"], outliers="keep")
    for factor, shift, weight in ((1.8, 32, 1e6), (1e-9, 0, 1e-7)):
        other = obs.assign(tas=obs.tas * factor + shift)
        value, error = field(other, smoothing="auto", weights=weight * weights, exact=["s0"], outliers="keep")
        np.testing.assert_allclose([(value - shift) / factor, error / factor], expected, rtol=1e-6, atol=1e-6)


def ramp(lat, lon):
    return 500 + 20 * lat + 10 * lon


@pytest.fixture(scope="module")
def sloped():
    lat, lon = scattered(120)
    obs = dataset(lat, lon, wavy(lat, lon) - 0.005 * HEIGHT, elevation=HEIGHT)
    return geosph.fit(obs, "tas", smoothing=0, degree=3, covariates=["elevation"]).compute()


def on_projection(crs, y, x, units, names=("projection_y_coordinate", "projection_x_coordinate"), factor=1):
    lon, lat = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(*np.meshgrid(x, y))
    axes = {
        dim: (dim, axis / factor, {"standard_name": name, "units": units})
        for dim, axis, name in zip(("lat", "lon"), (y, x), names, strict=True)
    }
    coords = axes | {"map": ((), 0, crs.to_cf())}
    return xr.DataArray(ramp(lat, lon), coords, ("lat", "lon"), attrs={"grid_mapping": "map"}), lat, lon


def grids():
    """Each holds `ramp`, and comes with its true positions."""
    lat, lon = np.meshgrid(np.arange(56.0, 39, -1), np.arange(-2.0, 23), indexing="ij")
    plain = xr.DataArray(ramp(lat, lon), {"lat": lat[:, 0], "lon": lon[0]})
    marked = {"p": (("y", "x"), lat, {"units": "degrees_north"}), "q": (("y", "x"), lon, {"units": "degreesE"})}
    curved = xr.DataArray(plain.values, marked, ("y", "x"))
    pole = {"grid_north_pole_latitude": 42.5, "grid_north_pole_longitude": -170.0}
    rotated = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    steps = np.arange(-9.0, 10)
    return {
        "north up": (plain, lat, lon),
        "radians": (in_radians(plain), lat, lon),
        "raster": (plain.rename(lat="y", lon="x").assign_coords(crs=((), 0, pyproj.CRS(4326).to_cf())), lat, lon),
        "curvilinear": (curved, lat, lon),
        "cells": (curved.stack(cell=("y", "x")).reset_index("cell", drop=True), lat.ravel(), lon.ravel()),
        "rotated": on_projection(rotated, steps, steps, "degrees", ("grid_latitude", "grid_longitude")),
        "km": on_projection(pyproj.CRS(3035), 2.7e6 - 1e5 * steps, 4.3e6 + 1e5 * steps, "km", factor=1000),
    }


@pytest.mark.parametrize("form", grids())
def test_grids_serve_as_like_and_as_covariates(sloped, form):
    grid, lat, lon = grids()[form]
    found = sloped.to_grid(like=grid, covariates={"elevation": grid}).tas[0]
    np.testing.assert_allclose(found, wavy(lat, lon) - 0.005 * ramp(lat, lon), atol=1e-6)
    found = sloped.to_grid(0.7, region=(5, 15, 44, 51), covariates={"elevation": grid}).tas[0]
    lat, lon = found.lat.values[:, None], found.lon.values
    np.testing.assert_allclose(found, wavy(lat, lon) - 0.005 * ramp(lat, lon), atol=2e-3)


def test_covariates_by_labels_masks_and_units(sloped):
    def grid(given):
        return sloped.to_grid(1, region=(-2.5, 22.5, 39.5, 56.5), covariates={"elevation": given}).tas.values

    north_up = grids()["north up"][0]
    expected, raster = grid(north_up), north_up.rename(lat="y", lon="x")
    for given in (raster.expand_dims(band=[1]), raster.T, north_up.values[::-1] / 1000 * UNITS.km):
        np.testing.assert_allclose(grid(given), expected)
    high = north_up.values[::-1] > 1500
    np.testing.assert_array_equal(np.isnan(grid(np.ma.array(north_up.values[::-1], mask=high)))[0], high)
    with pytest.raises(GeosphError, match="say neither where it lies"):
        grid(raster.assign_coords(y=raster.y * 1e5))
    with pytest.raises(GeosphError, match="rotated or projected"):
        sloped.to_grid(like=grids()["rotated"][0].drop_vars("map"))
    table = pd.DataFrame(PROBE).assign(height=HEIGHT[:40])
    found = sloped.at(lat=table.lat, lon=table.lon[::-1], covariates={"elevation": table.height.sort_values()})
    np.testing.assert_allclose(found.tas[0], wavy(**PROBE) - 0.005 * HEIGHT[:40])


def test_a_covariate_file_is_used_or_refused(sloped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sloped.save("fit.nc")
    heights, lat, lon = grids()["north up"]
    words = ["grid", "fit.nc", "--like", "dem.nc", "--covariate-file", "dem.nc", "-o", "out.nc"]
    heights.rename("dem").to_netcdf("dem.nc")
    assert "the fit needs 'elevation'" in CliRunner().invoke(main, words).output
    heights.rename("dem").assign_attrs(standard_name="surface_altitude").to_netcdf("dem.nc")
    assert CliRunner().invoke(main, words).exit_code == 0
    np.testing.assert_allclose(xr.load_dataset("out.nc").tas[0], wavy(lat, lon) - 0.005 * ramp(lat, lon))
    with pytest.raises(GeosphError, match="never overwritten"):
        geosph.write_netcdf(sloped.to_grid(like=xr.load_dataset("dem.nc")), "dem.nc")


def test_the_core_reads_masks_units_and_labels():
    lat, lon = scattered(120)
    values = np.where(SHUFFLE < 9, np.nan, wavy(lat, lon) + WEIGHTS)
    expected = core.Operator(lat=lat, lon=lon, degree=3, weights=WEIGHTS, exact=MASK)(values)
    radians = {"lat": np.radians(lat) * UNITS.radian, "lon": xr.DataArray(np.radians(lon), attrs={"units": "rad"})}
    masked = np.ma.array(np.nan_to_num(values, nan=-9999), mask=np.isnan(values))
    np.testing.assert_allclose(core.Operator(**radians, degree=3, weights=WEIGHTS, exact=MASK)(masked), expected)
    table = pd.DataFrame({"lat": lat, "lon": lon, "w": WEIGHTS, "exact": MASK, "v": values}).convert_dtypes()
    other = table.iloc[SHUFFLE]
    operator = core.Operator(lat=table.lat, lon=other.lon, degree=3, weights=other.w, exact=other.exact)
    np.testing.assert_allclose(operator(other.v), expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda fitted: geosph.open_observations(reports(), delimiter=";"),
        lambda fitted: geosph.cross_validate(reports(), "tas", smoothing=replace(SMOOTHING, degree=5), folds=3),
        lambda fitted: fitted.to_grid(60, covariates=grids()["north up"][0].to_dataset(name="elevation")),
        lambda fitted: fitted.global_mean(covariates={"elevation": 0}),
        lambda fitted: fitted.gradient(region=(0, 1, 0, 1), **PROBE),
        lambda fitted: fitted.zonal_mean(5, lat=[0]),
    ],
)
def test_an_option_with_no_effect_draws_a_warning(fitted, call):
    with pytest.warns(GeosphWarning, match="has no effect"):
        call(fitted)
