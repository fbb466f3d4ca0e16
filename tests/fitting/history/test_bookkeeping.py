"""What a history records, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import dated, record, region, weather

import geosph


def test_it_counts_each_stations_rejected_reports(climate):
    assert climate.history.n_rejected.sel(station="s3") == 1
    assert climate.history.n_rejected.sum() < 10


def test_a_yearly_anomaly_is_the_mean_departure_of_that_year():
    lat, lon = region(20)
    values = weather(3 * 365, 0.3)(lat, lon) + np.random.default_rng(0).normal(0, 0.1, (3 * 365, 20))
    obs = dated(lat, lon, values + np.repeat([-2, 0, 2], 365)[:, None], "D")
    yearly = geosph.fit(obs, "tas", history=True, outliers="keep").history.yearly_anomaly
    np.testing.assert_allclose(yearly.mean(["season", "station"])[:3], [-2, 0, 2], atol=0.3)


def test_a_twin_gets_the_normals_of_the_station_that_it_repeats():
    obs = record(pd.date_range("2001", periods=12, freq="YS"))[1]
    obs["tas"] += 3 * np.random.default_rng(0).normal(size=(12, 1))
    twin = obs.isel(station=[0]).assign_coords(station=["twin"])
    history = geosph.fit(xr.concat([obs, twin], "station"), "tas", history=True).history
    np.testing.assert_allclose(history.normal.sel(station="twin"), history.normal.sel(station="s0"), atol=0.02)
    np.testing.assert_allclose(history.noise.sel(station="twin"), history.noise.sel(station="s0"), rtol=0.05)


def test_a_history_refuses_a_network_of_which_it_knows_no_station(months, climate):
    strangers = months[0].isel(time=[0]).assign_coords(station=[f"x{i}" for i in range(70)])
    with pytest.raises(geosph.GeosphError, match="knows none of these stations"):
        geosph.fit(strangers, "tas", history=climate.history)


def test_a_climatology_of_days_has_one_year_of_them():
    lat, lon = region(12)
    obs = dated(lat, lon, weather(3 * 365)(lat, lon), "D")
    days = geosph.fit(obs, "tas", smoothing=0.1, degree=8).climatology().at(lat=45, lon=10).indexes["time"]
    assert days.equals(pd.date_range("1991-01-01", "1991-12-31"))


def test_an_earlier_record_gives_the_baseline_if_it_has_one_year_more_of_it():
    obs = record(pd.date_range("2001", periods=10, freq="YS"), rise=9)[1]
    whole = geosph.fit(obs, "tas", history=True)
    later = geosph.fit(obs.sel(time=slice("2007", None)), "tas", history=whole.history)
    means = [own.anomalies(("2006", "2010")).sel(time="2010").area_mean().tas.values for own in (whole, later)]
    assert means[1] == pytest.approx(means[0], abs=0.1)
