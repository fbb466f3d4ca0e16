"""Rain, winds and backgrounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dataset, random_field, scattered, wavy, xyz

import geosph
from geosph import GeosphError, GeosphWarning

PLACES = dict(zip(("lat", "lon"), scattered(400, 9), strict=True))
RADIUS = 6371e3


def showers(lat, lon, slices=4):
    return np.maximum([random_field(i, nu=1.6)(lat, lon) - 4 for i in range(slices)], 0) ** 1.5


@pytest.fixture
def rain():
    lat, lon = scattered(350)
    return dataset(lat, lon, showers(lat, lon)).drop_attrs().rename(tas="f")


def test_rain_is_known_by_its_zeros_and_only_the_absurd_goes(rain):
    rain.f[0, 5], rain.f[1, 6], rain.f[3] = 9999, 250, 0
    with pytest.warns(GeosphWarning, match="many zeros.*intermittent"):
        fitted = geosph.fit(rain, "f").compute()
    assert np.argwhere(fitted.stations.rejected.values).tolist() == [[0, 5]]
    values = fitted.at(**PLACES).f
    assert values.min() == values[3].max() == 0
    assert geosph.fit(rain, "f", bounds=None, outliers="keep").at(**PLACES).f.min() < 0


def test_the_mean_keeps_totals_under_a_root(rain):
    fitted = geosph.fit(rain, "f", transform="sqrt", bounds=(0, None)).compute()
    usual = float(rain.f.mean())
    assert fitted.at(**PLACES).f.mean() < 0.9 * usual
    assert_allclose([fitted.at(**PLACES, statistic="mean").f.mean(), fitted.area_mean().f.mean()], usual, rtol=0.08)


def test_humidity_is_bounded_and_a_rounded_temperature_is_not():
    lat, lon = scattered(200)
    humidity = dataset(lat, lon, np.minimum(100, 70 + 2 * wavy(lat, lon)))
    humidity.tas.attrs = {"standard_name": "relative_humidity", "units": "%"}
    bounded = geosph.fit(humidity, "tas")
    assert "0 to 100" in repr(bounded)
    assert bounded.at(**PLACES).tas.max() == 100
    assert geosph.fit(dataset(lat, lon, np.maximum(wavy(lat, lon) - 7, 0).round()), "tas").at(**PLACES).tas.min() < 0


def test_exceedance_is_calibrated():
    rng, (lat, lon), field = np.random.default_rng(0), scattered(1500), random_field(3)
    reports = field(lat, lon) + rng.normal(0, 1.5, 1500)
    fitted = geosph.fit(dataset(lat[:300], lon[:300], reports[:300]), "tas").compute()
    chance = fitted.exceedance(0).at(lat=lat[300:], lon=lon[300:]).tas.values[0]
    for low, high in ((0.02, 0.3), (0.3, 0.7), (0.7, 0.98)):
        own = (low < chance) & (chance < high)
        assert abs((reports[300:][own] > 0).mean() - chance[own].mean()) < 0.1
    assert_allclose(fitted.exceedance(0, below=True).at(lat=lat[300:], lon=lon[300:]).tas[0], 1 - chance)


@pytest.mark.parametrize("options", [{}, {"transform": "sqrt"}, {"history": True}], ids=str)
def test_the_chance_of_rain_is_small_where_it_is_dry(options):
    lat, lon = scattered(150)
    obs = dataset(lat, lon, showers(lat, lon, 8)).assign_coords(time=np.arange(2001, 2009))
    obs.tas[3], obs.tas[3, :9] = 0, np.nan
    fitted = geosph.fit(obs, "tas", bounds=(0, None), **options)
    chances = np.array([fitted.exceedance(level).at(**PLACES).tas for level in (-1, 0, 1, 10)])
    assert (chances[0] == 1).all()
    assert (np.diff(chances, axis=0) <= 0).all()
    field = fitted.at(**PLACES).tas.values
    assert field[3].max() == fitted.stations.filled[3].max() == 0
    assert chances[2][field == 0].mean() < 0.1
    assert chances[2][field > 10].mean() > 0.8


def flow(lat, lon):
    """Rotation at 20 m/s about the x axis, so across the poles, and 5 m/s from south to north."""
    here, east = np.transpose(xyz(lat, lon)), np.transpose(xyz(0 * lat, lon + 90))
    vectors = 20 * np.cross([1, 0, 0], here) + [0, 0, 5]
    return (vectors * east).sum(axis=1), (vectors * np.cross(here, east)).sum(axis=1)


def winds(lat, lon, u, v):
    return dataset(lat, lon, u).drop_attrs().rename(tas="u").assign(v=(("time", "station"), np.atleast_2d(v)))


@pytest.mark.parametrize(("options", "tolerance"), [({"degree": 4, "smoothing": 0}, 1e-9), ({}, 3e-2)])
def test_a_flow_across_the_poles(options, tolerance):
    lat, lon = scattered(150)
    wind = geosph.fit_wind(winds(lat, lon, *flow(lat, lon)), **options).compute()
    places = {"lat": np.array([90.0, 89.9, 10, -90]), "lon": np.array([30.0, 200, 77, 0])}
    x, _, z = xyz(**places)
    assert_allclose(wind.at(**places).to_array()[:, 0], flow(**places), atol=20 * tolerance)
    for field, right in (
        (wind.vorticity(), 40 * x / RADIUS),
        (wind.divergence(), -10 * z / RADIUS),
        (wind.streamfunction(), -20 * x * RADIUS),
        (wind.velocity_potential(), 5 * z * RADIUS),
        (wind.speed(), np.hypot(*flow(**places))),
    ):
        assert_allclose(field.at(**places)[field.name][0], right, atol=4 * tolerance * abs(right).max())


def test_a_regional_wind_with_an_exact_station_gaps_and_an_error(tmp_path):
    rng = np.random.default_rng(0)
    lat, lon = 48 + rng.uniform(-0.5, 0.5, 80), 11 + rng.uniform(-0.7, 0.7, 80)
    spin = 1e-4 * RADIUS * np.radians([48 - lat, (lon - 11) * np.cos(np.radians(48))])
    obs = winds(lat, lon, *spin[:, None] + rng.normal(0, 0.1, (2, 3, 80)))
    obs.u[0, 4], obs.v[1, 5] = 40, np.nan
    wind = geosph.fit_wind(obs.chunk(time=2), exact=["s0"]).compute()
    assert wind.stations.rejected[0, :, 4].all()
    assert_allclose(wind.at(lat=lat[0], lon=lon[0]).to_array()[..., 0], obs.to_array()[..., 0], atol=1e-6)
    assert_allclose(wind.vorticity().at(lat=48, lon=11).vorticity, 2e-4, rtol=0.15)
    wind.save(tmp_path / "wind.nc")
    xr.testing.assert_allclose(
        geosph.load_reconstruction(tmp_path / "wind.nc").to_grid("auto", uncertainty=True),
        wind.to_grid("auto", uncertainty=True),
    )
    scores = geosph.cross_validate(obs, u="u", v="v")
    assert scores.rmse < 0.2
    assert 0.88 < scores.coverage < 0.99


def test_speed_and_direction_in_knots_with_a_calm_and_a_variable_wind():
    obs = winds(*scattered(30), np.full(30, 10.0), np.full(30, 270.0)).rename(u="ff", v="dd")
    obs.ff.attrs["units"], obs.ff[0, 0], obs.dd[0, :2] = "kt", 0, 990
    with pytest.warns(GeosphWarning, match="1 wind with a speed but a variable"):
        observed = geosph.fit_wind(obs, speed="ff", direction="dd", degree=1, smoothing=0).stations.observed[0]
    assert_allclose(observed[:, :3], [[0, np.nan, 5.14444], [0, np.nan, 0]], atol=1e-5)
    with pytest.warns(GeosphWarning, match="fit_wind"):
        geosph.fit(obs, "dd", degree=1, smoothing=0)


def test_binned_reports_are_fitted_as_their_mean_vector():
    lat, lon = np.repeat(scattered(10), 2, axis=1)
    table = pd.DataFrame(
        {
            "lat": lat,
            "lon": lon,
            "time": ["2020-01-01T03", "2020-01-01T15"] * 10,
            "ff": [10, 4] * 10,
            "dd": [270, 90] * 10,
        }
    )
    with pytest.warns(GeosphWarning, match="Merged"):
        obs = geosph.open_observations(table, freq="1D")
    assert_allclose(geosph.fit_wind(obs, degree=1, smoothing=0).stations.observed[0, 0], 3)


@pytest.fixture
def corrected():
    """Stations in Europe that are 2 K warmer than a background in kelvin, which warms by 1 K a slice."""
    rng, axes = np.random.default_rng(0), {"lat": np.arange(90.0, -91, -1), "lon": np.arange(0.0, 360)}
    lat, lon, steps = rng.uniform(40, 60, 80), rng.uniform(0, 30, 80), np.arange(3)
    obs = dataset(lat, lon, wavy(lat, lon) + steps[:, None] + 2 + rng.normal(0, 0.1, (3, 80)))
    values = wavy(axes["lat"][:, None], axes["lon"]) + 273.15 + steps[:, None, None]
    return obs, xr.DataArray(values, {"time": obs.time, **axes}, attrs={"units": "K"})


def test_a_background_is_followed_where_there_are_no_stations(corrected, tmp_path):
    obs, background = corrected
    fitted = geosph.fit(obs, "tas", background=background[::-1].chunk(time=1), exact=["s0"]).compute()
    places = {"lat": np.array([50.0, -40]), "lon": np.array([15.0, -170])}
    assert_allclose(fitted.increment().at(**places).tas, [[2, 0]] * 3, atol=0.15)
    assert_allclose(fitted.at(**places).tas[1], wavy(**places) + np.array([3, 1]), atol=0.15)
    assert_allclose(fitted.at(lat=obs.lat[0], lon=obs.lon[0]).tas[:, 0], obs.tas[:, 0], atol=1e-6)
    fitted.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        geosph.load_reconstruction(tmp_path / "fit.nc").at(**places, uncertainty=True),
        fitted.at(**places, uncertainty=True),
    )
    assert geosph.cross_validate(obs, "tas", background=background).rmse < 0.15


def test_what_a_background_lacks_is_named(corrected):
    obs, background = corrected
    for wrong, words in ((background[:2], "2020-03-01"), (background.assign_attrs(units="hPa"), "cannot be converted")):
        with pytest.raises(GeosphError, match=words):
            geosph.fit(obs, "tas", background=wrong)
    with pytest.warns(GeosphWarning, match="background"):
        geosph.fit(obs, "tas", background=background.sel(lon=slice(0, 25)))


@pytest.mark.parametrize(("name", "bounds"), [("ozone", (0, None)), ("ozone", (0, 900)), ("humidity", "auto")])
@pytest.mark.filterwarnings("ignore:By its name")
def test_bounds_and_screening_are_the_same_for_lazy_data(obs, name, bounds):
    obs = obs.drop_attrs().rename(tas=name) + 40
    obs[name][1, 7] = 99.0
    fits = [geosph.fit(given, name, bounds=bounds, smoothing=SMOOTHING) for given in (obs, obs.chunk(time=2))]
    xr.testing.assert_allclose(*(fitted.stations for fitted in fits))
    assert fits[1].stations.rejected[1, 7]
