"""Results whose right value is known from how the world was made. For an error bar, that is its coverage."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dataset, dated, scattered, series, wavy, weather

import geosph

YEARS = np.arange(1961, 2001)


def yearly(lat, lon, values):
    return dataset(lat, lon, values).assign_coords(time=YEARS[: len(values)])


def coverage(result, truth):
    return float((abs(result.tas - truth) < 1.96 * result.tas_std).mean())


@pytest.mark.parametrize(("u", "v", "direction"), [(5, 0, 270), (0, 5, 180), (-5, 0, 90), (-3, -3, 45)])
def test_a_wind_is_named_for_where_it_comes_from(u, v, direction):
    lat, lon = np.random.default_rng(0).uniform(-5, 5, (2, 30))
    obs = dataset(lat, lon, np.ones(30)).drop_attrs()
    wind = geosph.fit_wind(obs.assign(u=u * obs.tas, v=v * obs.tas))
    assert_allclose(wind.direction().at(lat=0, lon=0).direction, direction, atol=1)


def test_the_mean_under_a_logarithm_is_that_of_many_reports():
    rng, (lat, lon) = np.random.default_rng(0), scattered(1500)
    obs = dataset(lat, lon, np.exp(1 + rng.normal(0, 0.8, (2, 1500))))
    fitted = geosph.fit(obs, "tas", transform="log", degree=2, outliers="keep", bounds=None)
    assert_allclose(fitted.at(lat=lat, lon=lon, statistic="mean").tas.mean(), np.exp(1 + 0.8**2 / 2), rtol=0.04)


def test_area_means_cover_the_truth_where_the_weather_is_wild_and_where_it_is_calm():
    rng, (lat, lon), anomalies = np.random.default_rng(0), scattered(150), weather(40)

    def truth(lat, lon):
        return 5 * np.exp(1.2 * np.sin(np.radians(lat))) * anomalies(lat, lon)

    reports = truth(lat, lon) * (1 + rng.normal(0, 0.05, (40, 150)))
    fitted = geosph.fit(yearly(lat, lon, reports), "tas", history=True).compute().anomalies()
    for south in (-60, 40):
        north, east = (own.ravel() for own in np.meshgrid(south + np.arange(0.5, 20), np.arange(0.5, 40)))
        means = np.average(truth(north, east), axis=1, weights=np.cos(np.radians(north)))
        found = fitted.area_mean(region=(0, 40, south, south + 20), uncertainty=True)
        assert coverage(found, means - means.mean()) >= 0.85
        assert found.tas_std.mean() < 2 * (found.tas - means + means.mean()).std()


def test_a_trend_covers_the_truth_far_from_stations():
    rng, truth = np.random.default_rng(0), weather(40)
    lat, lon = rng.uniform(20, 70, 80), rng.uniform(-40, 40, 80)
    trend = geosph.fit(yearly(lat, lon, truth(lat, lon) + rng.normal(0, 0.1, (40, 80))), "tas").trend()
    far = {"lat": rng.uniform(-70, 0, 200), "lon": rng.uniform(-180, 180, 200)}
    assert coverage(trend.at(**far, uncertainty=True), np.polyfit(YEARS / 10, truth(**far), 1)[0]) > 0.88


def test_a_history_trusts_a_noisy_station_less():
    rng, truth = np.random.default_rng(0), weather(40, length=0.15)
    lat, lon = rng.uniform(-20, 20, (2, 200))
    noisy = np.arange(200) % 10 == 0
    noise = rng.normal(0, np.where(noisy, 0.6, 0.1), (40, 200))
    fitted = geosph.fit(yearly(lat, lon, truth(lat, lon) + noise), "tas", history=True, outliers="keep")
    errors = fitted.anomalies().at(lat=lat, lon=lon).tas.values - truth(lat, lon)
    assert errors[:, noisy].std(axis=0).mean() < 0.2
    assert fitted.history.noise[0, noisy].median() > 3 * fitted.history.noise[0, ~noisy].median()


def test_a_gap_is_filled_from_the_residuals_on_either_side():
    rng, truth = np.random.default_rng(0), weather(120, length=1.0)
    lat, lon = rng.uniform(-20, 20, (2, 40))
    lasting = pd.DataFrame(rng.normal(size=(220, 40))).ewm(alpha=0.2).mean().to_numpy()[100:]
    complete, gaps = truth(lat, lon) + lasting, rng.random((120, 40)) < 0.1
    obs = dataset(lat, lon, np.where(gaps, np.nan, complete)).assign_coords(time=np.arange(1901, 2021))
    fitted = geosph.fit(obs, "tas", history=True).compute()
    alone = fitted.stations.normal.values + fitted.anomalies().at(lat=lat, lon=lon).tas.values
    errors = [(estimate - complete)[gaps].std() for estimate in (fitted.stations.filled.values, alone)]
    assert errors[0] < 0.75 * errors[1]


def test_members_vary_with_the_slope_of_a_covariate():
    """Far above all stations, nearly all of the error is that of the lapse rate."""
    rng, (lat, lon) = np.random.default_rng(1), scattered(100)
    height = rng.uniform(0, 300, 100)
    obs = dataset(lat, lon, wavy(lat, lon) - 0.006 * height + rng.normal(0, 0.3, 100), elevation=height)
    fitted = geosph.fit(obs, "tas", covariates=["elevation"], smoothing=SMOOTHING).compute()
    summit = {"lat": 30, "lon": 85, "covariates": {"elevation": 20_000}}
    spread = float(fitted.sample(150, seed=0).at(**summit).tas.std())
    assert spread == pytest.approx(fitted.at(**summit, uncertainty=True).tas_std.item(), rel=0.2)


def test_a_track_takes_each_point_at_its_own_time_and_height():
    (lat, lon), height = scattered(60), np.random.default_rng(1).uniform(0, 2000, 60)
    obs = dataset(lat, lon, np.arange(3.0)[:, None] - 0.01 * height, elevation=height)
    obs = obs.assign_coords(time=np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[ns]"))
    fitted = geosph.fit(obs, "tas", covariates=["elevation"], smoothing=0, degree=1)
    track = {"lat": [0, 10], "lon": [5, 6], "covariates": {"elevation": [100, 1000]}}
    np.testing.assert_allclose(fitted.at(**track, time=["2020-01-02T12:00", "2020-01-01T06:00"]).tas, [0.5, -9.75])


def test_the_chance_of_passing_the_fitted_value_is_a_half_below_zero_too():
    fitted = geosph.fit(series(slices=1) - 40, "tas", smoothing=SMOOTHING).compute()
    there = fitted.at(lat=10, lon=20).tas.item()
    assert there < 0
    assert fitted.exceedance(there).at(lat=10, lon=20).tas.item() == pytest.approx(0.5)


def test_a_table_of_one_feature_keeps_its_region_and_one_outside_the_box_is_named(fitted):
    both = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 20, 20), shapely.box(90, 0, 99, 9)], index=["a", "b"])
    assert fitted.area_mean(mask=both.set_crs(4326)[:1]).region.values.tolist() == ["a"]
    with pytest.warns(geosph.GeosphWarning, match="Nothing is left of 'b' in that region"):
        means = fitted.area_mean(mask=both.set_crs(4326), region=(-30, 30, -30, 30))
    assert means.tas.isnull().all("time").values.tolist() == [False, True]


@pytest.mark.parametrize("top", [1, 100])
def test_many_values_at_the_top_show_a_bound(top):
    lat, lon = scattered(300)
    obs = dated(lat, lon, top * np.minimum(wavy(lat, lon) / 18, 1)[None].clip(0.05), name="x")
    with pytest.warns(geosph.GeosphWarning, match=f"its many {top}s"):
        assert geosph.fit(obs, "x", degree=20).to_grid(10).x.max() == top


def test_a_warning_points_at_the_line_that_called():
    with pytest.warns(geosph.GeosphWarning) as caught:
        geosph.fit(series(slices=1), "tas", smoothing=SMOOTHING).gradient(5, lat=0, lon=0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("units", "factor"), [("mm", 1), ("cm", 0.1), ("um", 1000), ("mm h-1", 1), ("mm day-1", 1)])
def test_the_most_rain_that_is_believed_at_a_lone_gauge_is_one_depth_in_any_units(units, factor):
    lat, lon = scattered(200)
    rain = np.tile(np.random.default_rng(1).exponential(1, 200), (2, 1))
    rain[:, 0] = 250, 350
    obs = dated(lat, lon, factor * rain, name="rain")
    obs.rain.attrs["units"] = units
    fitted = geosph.fit(obs, "rain", bounds=(0, None), smoothing=SMOOTHING)
    assert fitted.stations.rejected.values[:, 0].tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
def test_a_level_that_was_never_fitted_has_no_climatology():
    obs = series(slices=24, gaps=0, stations=40)
    levels = xr.concat([obs.tas, obs.tas * np.nan], "level").to_dataset()
    normal = geosph.fit(levels, "tas", smoothing=SMOOTHING).climatology().at(lat=0, lon=0).tas
    assert normal.isel(level=0).notnull().all()
    assert normal.isel(level=1).isnull().all()


def test_elevations_of_the_target_that_change_in_time_each_go_with_their_slice():
    lat, lon = scattered(60)
    height = np.random.default_rng(1).uniform(0, 2000, 60)
    obs = dataset(lat, lon, np.tile(-0.01 * height, (3, 1)), elevation=height)
    heights = xr.DataArray([0.0, 100, 700], {"time": obs.time}) * xr.DataArray(
        np.ones((2, 2)), {"lat": [0, 9], "lon": [0, 9]}
    )
    with_height = geosph.Smoothing(penalty=0.01, kappa=3, closed_form=True, degree=30, height=(0, 100.0))
    rough = obs.assign(tas=obs.tas + np.sin(height / 300))
    for reports, smoothing in ((obs, SMOOTHING), (rough, with_height)):
        fitted = geosph.fit(reports, "tas", covariates=["elevation"], smoothing=smoothing).compute()
        found = fitted.at(lat=4, lon=5, covariates={"elevation": heights}, uncertainty=True)
        for i, metres in enumerate([0, 100, 700]):
            by_hand = fitted.isel(time=i).at(lat=4, lon=5, covariates={"elevation": metres}, uncertainty=True)
            assert_allclose(found.isel(time=i).to_array(), by_hand.to_array(), atol=1e-9)
            assert reports is rough or by_hand.tas.item() == pytest.approx(-0.01 * metres, abs=1e-6)


def test_slices_that_are_all_the_same_have_anomalies_of_zero_and_no_doubt_of_that():
    obs = series(40, 36, gaps=0)
    obs.tas[:] = obs.tas[0].values
    found = geosph.fit(obs, "tas", smoothing=SMOOTHING).anomalies().at(lat=47, lon=10, uncertainty=True)
    assert_allclose(found.to_array(), 0, atol=1e-6)


def test_the_extent_of_a_small_network_is_not_rounded_away():
    lat, lon = np.random.default_rng(0).uniform([[52.2], [13.37]], [[52.236], [13.43]], (2, 40))
    with pytest.warns(geosph.GeosphWarning, match=r"13\.3\d\d to 13\.4\d\d°E and 52\.\d\d\d to 52\.23\d°N"):
        geosph.fit(dated(lat, lon, lat), "tas").to_grid(30)
