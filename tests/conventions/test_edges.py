"""When each slice begins and ends, and the periods, seasons and backgrounds that follow from that."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import dated, region, weather

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.conventions.edges import slice_edges

LAT, LON = region(14)
PLACE = {"lat": 47, "lon": 10}
HOUR = np.timedelta64(1, "h")


def at_hours(hours, days=4):
    return np.datetime64("2001-01-01", "ns") + (np.add.outer(24 * np.arange(days), hours).ravel() * HOUR)


def edges_in_hours(times):
    return (slice_edges(xr.DataArray(times, dims="time"), {}) - np.datetime64("2001-01-01")) / HOUR


def level_fit(times, levels):
    """Of a field that is the same at all places."""
    obs = dated(LAT, LON, np.outer(levels, np.ones(14))).assign_coords(time=times)
    return geosph.fit(obs, "tas", smoothing=1, degree=2).compute()


@pytest.mark.parametrize(
    "hours", [[7, 14, 21], [8, 14, 22], [6, 13, 21], [9, 15, 23], [0, 6, 12, 18], [3, 15]], ids=str
)
def test_each_report_of_a_timetable_counts_for_its_own_day(hours):
    times = at_hours(hours)
    days = level_fit(times, pd.DatetimeIndex(times).day).resample(time="D").mean().at(**PLACE).tas
    assert_allclose(days.values.ravel(), [1, 2, 3, 4])


def test_uneven_reports_stand_for_the_hours_nearest_to_them():
    assert_allclose(edges_in_hours(at_hours([7, 14, 21]))[3:6], [[26, 34.5], [34.5, 41.5], [41.5, 50]])


@pytest.mark.parametrize("step", [1, 5, 7, 24, 36, 120])
def test_even_steps_of_any_length_leave_no_gap_but_where_a_slice_is_missing(step):
    edges = edges_in_hours(np.delete(at_hours(step * np.arange(20), 1), 9))
    assert_allclose(np.diff(edges), step)
    assert_allclose(edges[1:, 0] - edges[:-1, 1], step * (np.arange(18) == 8))


def test_a_record_that_changes_its_cadence_has_slices_of_both_lengths():
    edges = edges_in_hours(at_hours(np.r_[0:48:6, 48:96], 1))
    assert_allclose(np.diff(edges).ravel(), [6] * 8 + [1] * 48)


def test_dekads_make_whole_months():
    times = pd.to_datetime([f"2001-{month:02}-{day:02}" for month in range(1, 5) for day in (1, 11, 21)])
    means = level_fit(times, times.day).resample(time="MS").mean().at(**PLACE).tas
    assert_allclose(means.values.ravel()[:3], [(10 + 110 + 21 * last) / (20 + last) for last in (11, 8, 11)])


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
def test_daytime_reports_do_not_pass_for_a_day():
    assert level_fit(at_hours([9, 12, 15]), np.ones(12)).resample(time="D").mean().at(**PLACE).tas.isnull().all()


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize(
    ("times", "every", "freq"),
    [
        (pd.date_range("2001", periods=36, freq="MS"), 6, "YS"),
        (xr.date_range("2001", periods=24, freq="ME", calendar="360_day", use_cftime=True), 3, "YS"),
        (pd.date_range("2001", periods=48, freq="h"), 3, "D"),
    ],
    ids=["months", "a model's months", "hours"],
)
def test_a_selection_keeps_the_lengths_of_its_slices(times, every, freq, tmp_path):
    fitted = level_fit(times, np.ones(len(times)))
    chosen = fitted.isel(time=slice(None, None, every))
    chosen.save(tmp_path / "fit.nc")
    fields = [chosen, geosph.load_reconstruction(tmp_path / "fit.nc")]
    fields += [fitted.anomalies().isel(time=slice(None, None, every))] * (freq == "YS")
    for field in fields:
        assert field.resample(time=freq).mean().at(**PLACE).tas.isnull().all()
        assert field.resample(time=freq, min_coverage=0.9 / every).mean().at(**PLACE).tas.notnull().all()


def test_periods_that_are_far_too_short_are_refused_before_they_are_made():
    with pytest.raises(GeosphError, match="shorter than the slices"):
        level_fit(pd.date_range("1901", periods=120, freq="YS"), np.ones(120)).resample(time="1s").mean()


@pytest.fixture(scope="module")
def monthly():
    cycle = 10 - 9 * np.cos(np.arange(40) * np.pi / 6)[:, None]
    return dated(LAT, LON, cycle + weather(40, 0.2)(LAT, LON) + np.random.default_rng(0).normal(0, 0.1, (40, 14)))


def stamped_at_end(obs):
    ends = obs.indexes["time"] + pd.offsets.MonthBegin()
    bounds = xr.Variable(("time", "bnds"), np.c_[obs.time.values, ends.values])
    return obs.assign_coords(time=("time", ends, {"bounds": "time_bnds"})).assign(time_bnds=bounds)


def test_a_month_that_is_stamped_at_its_end_has_its_own_season(monthly):
    """Whichever of the record and the new month is stamped so."""
    record = monthly.isel(time=slice(36))
    april = monthly.isel(time=[39])
    histories = [geosph.fit(given, "tas", history=True).history for given in (record, stamped_at_end(record))]
    expected = geosph.fit(april, "tas", history=histories[0]).anomalies().at(**PLACE).tas.values
    for history, month in ((histories[0], stamped_at_end(april)), (histories[1], april)):
        assert_allclose(geosph.fit(month, "tas", history=history).anomalies().at(**PLACE).tas, expected)
    earlier = histories[0].copy()
    del earlier.attrs["seasons_by"]
    with pytest.warns(GeosphWarning, match="stamped outside their periods"):
        geosph.fit(stamped_at_end(april), "tas", history=earlier)


@pytest.mark.parametrize("stamped", [lambda obs: obs, stamped_at_end], ids=["at the start", "at the end"])
def test_climatologies_and_baselines_go_by_the_slices(monthly, stamped, tmp_path):
    plain = geosph.fit(monthly, "tas").compute()
    fitted = geosph.fit(stamped(monthly), "tas", smoothing=plain.smoothing).compute()
    expected = plain.anomalies(("1991", "1992")).at(**PLACE).tas
    assert_allclose(fitted.anomalies(("1991", "1992")).at(**PLACE).tas, expected)

    normals = plain.climatology(("1991", "1992")).to_grid(2, region=(-10, 50, 30, 60)).compute()
    geosph.write_netcdf(normals, tmp_path / "normals.nc")
    by_month = normals.tas.groupby("time.month").mean()
    far = {"lat": 31, "lon": 49}
    later = stamped(monthly.isel(time=slice(37, 40)))
    for background in (normals, normals.tas, tmp_path / "normals.nc", by_month):
        with_background = geosph.fit(later, "tas", background=background)
        found = with_background.at(**far).tas - with_background.increment().at(**far).tas
        assert_allclose(found.values.ravel(), normals.tas.sel(far)[1:4], rtol=1e-6)


@pytest.mark.parametrize(("first", "unit"), [(1601, "s"), (2301, "s"), (901, "ms")])
def test_a_baseline_may_lie_in_any_century(first, unit):
    times = (np.datetime64(f"{first:04}") + np.arange(20)).astype(f"M8[{unit}]")
    anomalies = level_fit(times, np.arange(20.0)).anomalies((first, first + 9)).at(**PLACE).tas
    assert_allclose(anomalies.values.ravel(), np.arange(20) - 4.5)
