"""Gross errors, covariates, transforms, error bars and validation."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RBFInterpolator
from support import SMOOTHING, dataset, random_field, scattered, series, wavy, xyz

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.bundled import orography

LAT, LON = scattered(900)
NOISE = np.random.default_rng(5).normal(0, 0.5, 900)
HEIGHT = np.random.default_rng(6).exponential(300, 900)


@pytest.fixture(scope="module")
def europe():
    with_tas = geosph.open_observations(geosph.sample_path("synop")).dropna("station", subset=["tas", "elevation"])
    return with_tas.isel(station=(with_tas.lat > 42) & (with_tas.lat < 52) & (with_tas.lon > 0) & (with_tas.lon < 16))


def rejected(obs, **options):
    return list(np.flatnonzero(geosph.fit(obs, "tas", **options).stations.rejected[0].values))


def test_gross_errors_are_found_singly_and_in_clusters():
    values, points = random_field(1)(LAT, LON) + NOISE, np.transpose(xyz(LAT, LON))
    cluster = np.argsort(-points @ points[0])[:4]
    values[cluster] += 25
    values[[200, 300, 400]] = 99.9, -9e9, values[400] - 20
    assert rejected(dataset(LAT, LON, values)) == sorted([*cluster, 200, 300, 400])
    assert rejected(dataset(LAT, LON, values), outliers="keep", smoothing=SMOOTHING) == []


def test_clean_data_lose_nothing():
    assert rejected(dataset(LAT, LON, random_field(2)(LAT, LON) + NOISE)) == []
    assert rejected(dataset(LAT, LON, np.exp(xyz(LAT, LON)[0]))) == []


def test_elevation_saves_a_mountain_top():
    height = np.r_[4000, HEIGHT[1:]]
    obs = dataset(LAT, LON, wavy(LAT, LON) - 0.0065 * height + NOISE, elevation=height)
    assert 0 in rejected(obs.drop_vars("elevation"))
    assert rejected(obs) == []


def test_a_lone_station_on_an_ice_sheet_is_kept():
    inland = LAT < -65
    lat, lon, height = np.r_[-85, LAT[~inland]], np.r_[0, LON[~inland]], np.r_[3500, HEIGHT[~inland]]
    values = wavy(lat, lon) - 0.0065 * height + NOISE[: len(lat)]
    for shift, expected in ((-20, []), (-60, [0])):
        spoiled = dataset(lat, lon, np.r_[values[0] + shift, values[1:]], elevation=height)
        assert rejected(spoiled, smoothing=SMOOTHING) == expected


def test_a_wrong_exact_station_is_kept_and_spares_its_neighbours():
    obs = dataset(LAT, LON, np.r_[80, (wavy(LAT, LON) + NOISE)[1:]])
    with pytest.warns(GeosphWarning, match="'s0' looks wrong"):
        stations = geosph.fit(obs, "tas", exact=["s0"], smoothing=SMOOTHING).stations.compute()
    assert (stations.fitted[0, 0], stations.suspect.sum(), stations.rejected.sum()) == (pytest.approx(80), 1, 0)


def test_a_lapse_rate_that_varies_is_recovered():
    def truth(lat, lon, height):
        return wavy(lat, lon) - (0.006 + 0.003 * xyz(lat, lon)[0]) * height

    obs = dataset(LAT, LON, truth(LAT, LON, HEIGHT) + NOISE / 2, elevation=HEIGHT)
    fitted = geosph.fit(obs, "tas", covariates=["elevation"], exact=["s0"]).compute()
    lat, lon = scattered(100, 3)
    assert (
        np.abs(fitted.at(lat=lat, lon=lon, covariates={"elevation": 1500}).tas[0] - truth(lat, lon, 1500)).mean() < 0.7
    )
    assert fitted.at(lat=LAT[0], lon=LON[0], covariates={"elevation": HEIGHT[:1]}).tas.item() == pytest.approx(
        obs.tas.values[0, 0], abs=1e-8
    )
    tibet = fitted.to_grid(1.0).tas.sel(lat=32.5, lon=88.5).values.item()
    assert tibet == pytest.approx(truth(32.5, 88.5, orography(np.array(32.5), np.array(88.5))), abs=3)
    assert tibet < wavy(32.5, 88.5) - 25


def test_missing_covariates_are_counted():
    obs = series(gaps=0).assign(
        elevation=("station", np.r_[np.nan, HEIGHT[:299]]), h=("station", np.r_[NOISE[:298], np.nan, np.nan])
    )
    with pytest.warns(GeosphWarning, match="5 took their elevation from the bundled orography and 10 were left out"):
        fitted = geosph.fit(obs, "tas", covariates=["elevation", "h"], smoothing=SMOOTHING).compute()
    assert (fitted.diagnostics.n_missing_covariate[0], fitted.diagnostics.n_used[0]) == (3, 298)
    assert fitted.to_grid(30, covariates={"h": 0}, uncertainty=True).tas_std.notnull().all()
    with pytest.raises(GeosphError, match="covariate 'h', so the field depends on it"):
        fitted.to_grid()


@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_transforms_keep_rain_non_negative_and_exact(transform):
    rain = np.maximum(random_field(3)(LAT, LON) + NOISE, 0) ** 2 + (transform == "log")
    exact = [rain.argmin(), rain.argmax()]
    fitted = geosph.fit(
        dataset(LAT, LON, rain), "tas", transform=transform, exact=np.isin(np.arange(900), exact), outliers="keep"
    ).compute()
    assert fitted.to_grid(4, uncertainty=True).to_array().min() >= 0
    np.testing.assert_allclose(fitted.at(lat=LAT[exact], lon=LON[exact]).tas[0], rain[exact], atol=1e-7)


def test_error_bars_are_calibrated_small_at_exact_stations_and_large_in_voids():
    land = np.abs(LON) < 120
    obs = dataset(LAT[land], LON[land], [(random_field(seed)(LAT, LON) + NOISE)[land] for seed in range(4)])
    fitted, (lat, lon) = geosph.fit(obs, "tas", exact=["s0"]).compute(), scattered(1500, 8)
    found = fitted.at(lat=lat, lon=lon, uncertainty=True)
    inside = abs(found.tas - np.array([random_field(seed)(lat, lon) for seed in range(4)])) < 1.96 * found.tas_std
    assert 0.91 < inside.mean() < 0.98
    pinned, void = fitted.at(lat=[obs.lat[0], 0], lon=[obs.lon[0], 180], uncertainty=True).tas_std[0].values
    assert pinned < 1e-3 < 5 * found.tas_std.median() < void


def test_a_regional_network_beats_scipys_rbf(europe):
    test = np.arange(europe.sizes["station"]) % 4 == 0
    train, held = europe.isel(station=~test), europe.isel(station=test)
    fitted = geosph.fit(train, "tas", covariates=["elevation"], degree=360)
    ours = fitted.at(lat=held.lat, lon=held.lon, covariates={"elevation": held.elevation}).tas.values[0]
    peer = RBFInterpolator(np.transpose(xyz(train.lat, train.lon)), train.tas[0], kernel="linear", smoothing=1e-2)
    assert (
        np.abs(ours - held.tas[0]).mean()
        < 0.7 * np.abs(peer(np.transpose(xyz(held.lat, held.lon))) - held.tas[0]).mean()
    )
    assert fitted.finest_scale_km == pytest.approx(55.6, abs=0.1)


@pytest.mark.parametrize("options", [{"smoothing": "auto"}, {"smoothing": 0, "degree": 4}])
def test_cross_validation_finds_the_noise_and_the_cost_of_exactness(options):
    obs = series(slices=2)
    scores = {
        m: geosph.cross_validate(obs, "tas", method=m, exact=geosph.Fekete(3), **own, **options)
        for m, own in (("leave-one-out", {}), ("folds", {}), ("blocks", {"block_km": 3000}))
    }
    for score in scores.values():
        assert 0.3 < score.rmse_without_exact < score.rmse < 0.7
        assert abs(score.bias) < 0.15 < 0.8 < score.coverage
        assert score["count"] == score.error.count() == obs.tas.count() - 32
    assert scores["leave-one-out"].rmse_without_exact < scores["blocks"].rmse_without_exact
    xr.testing.assert_allclose(
        geosph.cross_validate(obs, "tas", **options).rmse, scores["leave-one-out"].rmse_without_exact, rtol=0.05
    )
