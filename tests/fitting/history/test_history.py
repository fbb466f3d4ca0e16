import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from support import dataset, record, scattered, weather

import geosph
from geosph import GeosphError, GeosphWarning

PLACES = dict(zip(("lat", "lon"), scattered(40, 9), strict=True))
YEARS = pd.date_range("1981", periods=24, freq="YS")


def warming(fitted):
    """Over the whole record, by a straight line through the global means."""
    means = fitted.anomalies().at(**PLACES).tas.mean("point").values
    return np.polyfit(np.linspace(0, 1, len(means)), means, 1)[0]


# Where only the warm stations report, a plain fit predicts them better than normals from all stations do.
SELECTED = pytest.mark.filterwarnings("ignore:Between stations, the field with a history")


@SELECTED
def test_a_changing_network_biases_a_plain_fit_and_not_a_history():
    obs, complete = record(YEARS)
    with pytest.warns(GeosphWarning, match="history=True"):
        plain = geosph.fit(obs, "tas")
    steady = warming(geosph.fit(complete, "tas"))
    assert warming(plain) < steady - 0.5
    assert_allclose(warming(geosph.fit(obs, "tas", history=True)), steady, atol=0.1)


def test_what_a_history_gives_each_station(climate, months):
    (obs, complete), stations, history = months, climate.stations, climate.history
    assert history.normal.dims == ("season", "station")
    assert_allclose(history["count"].sum("season"), obs.tas.count("time"))
    assert 0.05 < history.noise.median() < 0.2
    assert stations.rejected[50, 3]
    assert stations.rejected.sum() < 5
    gaps = (stations.filled - complete.tas).where(obs.tas.isnull() | stations.rejected)
    assert float((gaps**2).mean()) ** 0.5 < 0.3
    assert_allclose(
        climate.at(lat=obs.lat[0], lon=obs.lon[0]).tas[:, 0].where(obs.tas[:, 0].notnull()), obs.tas[:, 0], atol=1e-6
    )


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001", periods=150, freq="5D"),
        pd.date_range("2001-06", periods=120, freq="h"),
        xr.date_range("2001", periods=60, freq="MS", calendar="360_day", use_cftime=True),
    ],
    ids=["days", "hours", "360_day"],
)
def test_other_cadences_and_calendars(times):
    obs, complete = record(times, 40)
    filled = geosph.fit(obs, "tas", history=True).stations.filled
    assert float(((filled - complete.tas).where(obs.tas.isnull()) ** 2).mean()) ** 0.5 < 0.3


@SELECTED
def test_with_covariates_weights_a_transform_and_levels():
    obs, complete = (own.assign_coords(elevation=("station", np.linspace(0, 2000, 40))) for own in record(YEARS, 40))
    obs, complete = (
        xr.concat([own.tas + 30, own.tas + 50], pd.Index([850, 500], name="level")).to_dataset()
        for own in (obs, complete)
    )
    fitted = geosph.fit(
        obs,
        "tas",
        history=True,
        covariates=["elevation"],
        weights=np.linspace(1, 2, 40),
        transform="log",
        exact=["s39"],
    ).compute()
    assert abs(fitted.stations.filled - complete.tas).mean(skipna=False) < 0.1
    at_station = fitted.at(lat=obs.lat[39], lon=obs.lon[39], covariates={"elevation": 2000}).tas
    assert abs(at_station.isel(point=0) - obs.tas.isel(station=39)).max() < 1e-6


@pytest.mark.no_cover
def test_neither_chunks_nor_a_cluster_change_it():
    obs = record(YEARS, 40)[0]
    expected = geosph.fit(obs, "tas", history=True).at(**PLACES).tas.values
    assert_allclose(geosph.fit(obs.chunk(time=5), "tas", history=True).at(**PLACES).tas, expected, atol=1e-7)
    with Client(processes=False, dashboard_address=None):
        assert_allclose(geosph.fit(obs.chunk(time=7), "tas", history=True).at(**PLACES).tas, expected, atol=1e-7)


def test_a_history_fits_new_slices_and_new_stations(climate, months):
    last = months[0].isel(time=[-1])
    again = geosph.fit(last, "tas", history=climate.history, exact=["s0"])
    assert_allclose(again.at(**PLACES).tas, climate.isel(time=[-1]).at(**PLACES).tas, atol=1e-6)
    stranger = last.isel(station=[5]).assign_coords(station=["new"], lon=("station", [last.lon.values[5] + 3])) + 3
    joined = geosph.fit(xr.concat([last, stranger], "station"), "tas", history=climate.history, exact=["s0"])
    assert abs(joined.anomalies().at(**PLACES).tas - again.anomalies().at(**PLACES).tas).max() < 0.15


def test_a_station_with_three_reports_does_no_harm():
    obs = record(YEARS, 40)[1]
    short = obs.copy(deep=True)
    short.tas[:-3, 7] = np.nan
    filled = geosph.fit(short, "tas", history=True).stations.filled
    assert abs(filled - obs.tas)[:, 7].mean() < 0.3


def test_validation_does_not_see_what_it_scores():
    """A normal that held the withheld report would take up an eighth of any change in it."""
    obs = record(YEARS[:8], 60)[1]
    before = geosph.cross_validate(obs, "tas", history=True, max_slices=1)
    obs.tas.loc[before.time, "s5"] += 0.2
    after = geosph.cross_validate(obs, "tas", history=True, max_slices=1)
    assert_allclose((before.error - after.error)[0, 5], 0.2, atol=0.005)


def test_bad_requests(climate, months):
    obs = months[0]
    drift = xr.DataArray(np.arange(72.0), dims="time")
    for request, words in (
        (lambda: geosph.fit(obs.isel(time=slice(14)), "tas", history=True), "too short"),
        (
            lambda: geosph.fit(obs.assign_coords(lon=obs.lon + drift, lat=obs.lat + 0 * drift), "tas", history=True),
            "move",
        ),
        (lambda: geosph.fit(obs.rename(tas="td"), "td", history=climate.history), "variable 'tas'"),
        (lambda: geosph.fit(obs, "tas", history=True, smoothing=0), "no history"),
        (lambda: climate.anomalies(("1961", "1990")), "outside the record"),
        (lambda: climate.area_mean(mask="land", region=(-140, -130, -50, -40)), "empty"),
    ):
        with pytest.raises(GeosphError, match=words):
            request()


def test_one_year_of_seasonal_stations_gets_no_advice_that_cannot_be_taken(recwarn):
    geosph.fit(geosph.open_observations(geosph.sample_path("ships")), "tas", smoothing=0.1, degree=10)
    assert not [warning for warning in recwarn if "history=True" in str(warning.message)]


@pytest.mark.parametrize(
    "store",
    [
        lambda urban, obs: urban.where(obs.tas.notnull()),
        lambda urban, obs: (urban + 0 * obs.tas).chunk(time=5),
        lambda urban, obs: urban + 0.3 * ((obs.time > obs.time[12]) & (obs.station == "s3")),
        lambda urban, obs: urban + 0 * obs.tas + np.random.default_rng(2).normal(0, 0.2, obs.tas.T.shape),
    ],
    ids=["with gaps", "lazy", "one station moved", "partly changing"],
)
def test_a_covariate_keeps_its_slope_however_it_is_stored(store):
    rng, (lat, lon) = np.random.default_rng(0), scattered(60)
    obs = dataset(lat, lon, weather(24, 1.0)(lat, lon) + rng.normal(0, 0.1, (24, 60))).assign_coords(time=YEARS)
    obs = obs.where(rng.random((24, 60)) > 0.1)
    urban = store(xr.DataArray(rng.uniform(0, 1, 60), dims="station"), obs)
    fitted = geosph.fit(obs.assign(tas=obs.tas + 2 * urban, urban=urban), "tas", covariates=["urban"], history=True)
    town, country = (fitted.at(**PLACES, covariates={"urban": share}).tas.mean() for share in (1, 0))
    assert_allclose(town - country, 2, rtol=0.1)


def test_a_history_that_is_used_again_checks_the_units_and_follows_the_weights(months):
    obs = months[1].assign(weight=("station", np.linspace(1, 2, 70)))
    history, new = (
        geosph.fit(obs.isel(time=slice(48)), "tas", history=True, weights="weight").history,
        obs.isel(time=[50]),
    )
    fits = [geosph.fit(new, "tas", history=history, weights=factor * new.weight) for factor in (1, 100)]
    xr.testing.assert_allclose(*(fitted.at(**PLACES, uncertainty=True) for fitted in fits), atol=1e-6)
    with pytest.warns(GeosphWarning, match="same units"):
        geosph.fit((new + 273.15).drop_attrs(), "tas", history=history)
