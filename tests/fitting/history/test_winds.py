import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import covered, dated, region, rms, weather

import geosph
from geosph import GeosphError
from geosph.core.sphere import EARTH_RADIUS_KM

YEARS = 16
LAT, LON = region(50)
PLACES = dict(zip(("lat", "lon"), region(30, 3, (2, 18, 42, 53)), strict=True))
BOX = (4, 16, 43, 52)
DECADES = (np.arange(YEARS)[:, None] - 7.5) / 10
U, V = weather(YEARS, 0.15, seed=1), weather(YEARS, 0.15, seed=2)


def truth(lat, lon):
    """Westerlies that grow by 4 m/s in a decade."""
    return 8 + (lat - 47) / 2 + 4 * DECADES + U(lat, lon), np.sin(lon / 4) + V(lat, lon)


def reports(offsets=0.0, lift=0.0):
    rng = np.random.default_rng(0)
    height = rng.uniform(0, 2000, 50)
    u, v = np.array(truth(LAT, LON)) + rng.normal(0, offsets, (2, 1, 50)) + rng.normal(0, 0.15, (2, YEARS, 50))
    obs = dated(LAT, LON, u + lift * height / 1000, "YS", "u", elevation=height)
    return obs.assign(v=obs.u.copy(data=v - lift * height / 2000))


def background():
    lat, lon = np.arange(30.0, 66), np.arange(-10.0, 31)
    east, north = np.broadcast_arrays(8 + (lat[:, None] - 47) / 2, np.sin(lon / 4))
    winds = {name: (("lat", "lon"), own * 3.6, {"units": "km h-1"}) for name, own in (("u10", east), ("v10", north))}
    return xr.Dataset(winds, {"lat": lat, "lon": lon})


@pytest.fixture(scope="module")
def wind():
    obs = reports(offsets=1.5)
    return geosph.fit_wind(obs.where((obs.time > obs.time[6]) | (obs.u.mean("time") < 9)), history=True).compute()


def test_a_history_gives_anomalies_and_trends_of_the_vector(wind):
    anomalies = wind.anomalies().at(**PLACES, uncertainty=True)
    for name, values in zip("uv", truth(**PLACES), strict=True):
        assert rms(anomalies[name] - (values - values.mean(axis=0))) < 0.25
        assert covered(anomalies, values - values.mean(axis=0), name) > 0.88
        assert rms(wind.trend().at(**PLACES)[name] - np.polyfit(DECADES[:, 0], values, 1)[0]) < 0.2
        assert_allclose(wind.climatology().at(**PLACES)[name][0], wind.at(**PLACES)[name].mean("time"), atol=1e-9)
    assert anomalies.u.long_name == "eastward wind anomaly"
    assert "standard_name" not in wind.anomalies().speed().at(**PLACES).speed.attrs
    assert wind.history.normal.dims == ("season", "component", "station")
    assert wind.stations.filled.notnull().all()


@pytest.mark.filterwarnings("ignore:With smoothing=0")
@pytest.mark.parametrize("options", [{}, {"history": True}, {"smoothing": 0, "degree": 1}], ids=str)
def test_an_area_mean_is_that_of_the_components(options):
    fitted = geosph.fit_wind(reports(), **options).compute()
    mean, grid = fitted.area_mean(region=BOX, uncertainty=True), fitted.to_grid(0.25, region=BOX, uncertainty=True)
    by_hand = grid.weighted(np.cos(np.radians(grid.lat))).mean(("lat", "lon"))
    lat, lon = (own.ravel() for own in np.meshgrid(grid.lat, grid.lon))
    for name, values in zip("uv", truth(lat, lon), strict=True):
        assert_allclose(mean[name], by_hand[name], atol=0.01)
        assert (mean[f"{name}_std"] < by_hand[f"{name}_std"]).all()
        if "degree" not in options:
            true_mean = np.average(values, axis=1, weights=np.cos(np.radians(lat)))
            assert 0.5 < rms(mean[f"{name}_std"]) / rms(mean[name] - true_mean) < 2.5


@pytest.mark.parametrize("options", [{}, {"history": True}, {"smoothing": 0.01}], ids=str)
def test_a_covariate_has_a_slope_for_each_component(options):
    obs = reports(lift=3)
    fitted = geosph.fit_wind(obs, covariates=["elevation"], exact=["s4"], **options).compute()
    low, high = (fitted.at(**PLACES, covariates={"elevation": height}) for height in (0, 1000))
    assert_allclose([(high - low).u.mean(), (high - low).v.mean()], [3, -1.5], atol=0.15)
    there = fitted.at(lat=LAT[4], lon=LON[4], covariates={"elevation": float(obs.elevation[4])})
    assert_allclose(there.u[:, 0], obs.u[:, 4], atol=1e-6)
    assert np.isfinite(fitted.vorticity().to_grid(2, region=BOX).vorticity).all()


def test_a_wind_returns_to_its_background():
    fitted = geosph.fit_wind(reports().isel(station=LON < 8), background=background()).compute()
    assert_allclose(fitted.at(lat=LAT[LON < 8], lon=LON[LON < 8]).u, truth(LAT, LON)[0][:, LON < 8], atol=0.6)
    far, increment = (own.at(lat=60, lon=28) for own in (fitted, fitted.increment()))
    assert_allclose([(far - increment).u, (far - increment).v], np.full((2, YEARS, 1), [[[14.5]], [[np.sin(7)]]]))
    assert rms(increment.u) < 0.8 * rms(fitted.increment().at(lat=47, lon=4).u)


def test_vorticity_and_divergence_of_several_terms_are_those_of_their_sum(wind):
    grid = wind.isel(time=9).to_grid(0.02, region=(9, 10, 46, 47))
    cosine, metres = np.cos(np.radians(grid.lat)), np.radians(1000 * EARTH_RADIUS_KM)
    expected = {
        "vorticity": (grid.v.differentiate("lon") - (grid.u * cosine).differentiate("lat")) / cosine / metres,
        "divergence": (grid.u.differentiate("lon") + (grid.v * cosine).differentiate("lat")) / cosine / metres,
    }
    for name, by_hand in expected.items():
        found = getattr(wind.isel(time=9), name)().to_grid(0.02, region=(9, 10, 46, 47))[name]
        assert rms((found - by_hand)[1:-1, 1:-1]) < 0.02 * rms(by_hand)


@pytest.mark.no_cover
@pytest.mark.filterwarnings("ignore:The background has no orography")
def test_all_together_through_a_file_and_next_year(tmp_path):
    obs, options = reports(1.0, 2), {"background": background(), "covariates": ["elevation"]}
    fitted = geosph.fit_wind(obs.chunk(time=5), history=True, **options)
    fitted.anomalies().save(tmp_path / "wind.nc")
    loaded = geosph.load_reconstruction(tmp_path / "wind.nc")
    xr.testing.assert_allclose(loaded.at(**PLACES, uncertainty=True), fitted.anomalies().at(**PLACES, uncertainty=True))
    new = geosph.fit_wind(obs.isel(time=[-1]), history=loaded.history, **options).anomalies((1991, 1998))
    assert rms(new.at(**PLACES).u - fitted.anomalies((1991, 1998)).at(**PLACES).u[-1]) < 0.1
    assert geosph.cross_validate(obs, history=True, max_slices=2, **options).rmse < 0.5


def test_what_a_wind_refuses(wind):
    for request, words in (
        (wind.streamfunction, "no streamfunction of its own"),
        (lambda: wind.anomalies(relative=True), "no percentage"),
        (lambda: geosph.fit_wind(reports(), background=background().u10), "both components"),
        (lambda: geosph.fit_wind(reports(), background=background()[["u10"]]), "one northward wind"),
        (lambda: geosph.fit_wind(reports(), covariates=["elevation"], smoothing=0), "no covariates"),
    ):
        with pytest.raises(GeosphError, match=words):
            request()
