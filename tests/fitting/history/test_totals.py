"""Gross errors in totals of rain, which a history finds; and percentages of normals that are next to nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import dated, region, weather

import geosph

LAT, LON = region(40, box=(5, 12, 47, 52))
pytestmark = pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")


def months(seed=0):
    """With a wet and a dry season, and gauges of which some catch three times as much as others."""
    rng = np.random.default_rng(seed)
    normal = (60 + 45 * np.cos(np.arange(120) * np.pi / 6))[:, None] * rng.uniform(0.6, 1.8, 40)
    return (normal * np.exp(0.35 * weather(120, 0.05, seed)(LAT, LON) + rng.normal(0, 0.2, (120, 40)))).round()


def days():
    noise = np.random.default_rng(0).normal(0, 0.15, (400, 40))
    return (8 * np.maximum(weather(400, 0.08)(LAT, LON) + noise + 0.1, 0) ** 1.5).round(1)


def gauges(values, freq="MS", units="mm"):
    obs = dated(LAT, LON, values, freq, "precip")
    obs.precip.attrs["units"] = units
    return obs


@pytest.fixture(scope="module")
def spoilt():
    values = months()
    is_wrong = np.zeros(values.shape, bool)
    is_wrong[[12, 25, 36, 60, 72, 83], [0, 5, 9, 9, 9, 30]] = True
    is_wrong[48, np.argsort(LAT + LON)[:3]] = True  # three neighbours at once
    wrong = np.where(is_wrong, 10 * values, values)
    wrong[90:97, 20] = 0
    is_wrong[90:97, 20] = True
    return geosph.fit(gauges(wrong), "precip", history=True).compute(), wrong, is_wrong


def test_slips_and_a_stuck_gauge_are_rejected_and_nothing_else(spoilt):
    fitted, _, is_wrong = spoilt
    assert_array_equal(fitted.stations.rejected, is_wrong)
    assert_allclose(fitted.history.normal[0, 9], months()[::12, 9].mean(), rtol=0.15)
    assert_allclose(fitted.stations.filled[90:97, 20].sum(), months()[90:97, 20].sum(), rtol=0.25)


def test_a_history_judges_new_months_and_lazy_ones_alike(spoilt):
    fitted, wrong, is_wrong = spoilt
    again = geosph.fit(gauges(wrong).chunk(time=31), "precip", history=fitted.history)
    assert_array_equal(again.stations.rejected, is_wrong)
    later = months(seed=0)[:1] * np.r_[10, np.ones(39)]
    rejected = geosph.fit(gauges(later), "precip", history=fitted.history).stations.rejected
    assert np.flatnonzero(rejected).tolist() == [0]


def test_a_wet_month_that_neighbours_share_is_kept_and_so_is_all_if_asked(spoilt):
    fitted, wrong, _ = spoilt
    flood = months()[:1] * np.where(LON < 8, 3, 1)
    assert not geosph.fit(gauges(flood), "precip", history=fitted.history).stations.rejected.any()
    assert not geosph.fit(gauges(wrong[:13]), "precip", history=fitted.history, outliers="keep").stations.rejected.any()


def test_days_that_are_booked_together_or_missed_go_and_a_lone_cloudburst_stays():
    values = days()
    is_wet = values.min(axis=1) > 1
    first = np.flatnonzero(is_wet[:-2] & is_wet[1:-1] & (values[2:].min(axis=1) > 0) & (values[2:, 3] < 8))[0]
    values[first + 2, 3] = values[first : first + 3, 3].sum()
    values[first : first + 2, 3] = 0
    values[200:290, 7] = 0
    dry_day = np.flatnonzero(values.max(axis=1) == 0)[0]
    values[dry_day, 11] = 120
    rejected = geosph.fit(gauges(values, "D"), "precip", history=True).stations.rejected.values
    assert rejected[first : first + 3, 3].all()
    assert rejected[200:290, 7].all()
    assert not np.delete(rejected, [3, 7], axis=1).any()


@pytest.mark.parametrize(("units", "per_mm", "options"), [("mm", 1, {}), ("m", 1e-3, {"transform": "sqrt"})])
def test_a_percentage_of_less_than_a_gauge_can_report_is_nan(units, per_mm, options):
    values = months()[:48] * np.maximum(LAT - 49.5, 0)
    fitted = geosph.fit(gauges(values.round(1) * per_mm, units=units), "precip", **options).compute()
    places = {"lat": np.linspace(47.5, 51.5, 60), "lon": np.full(60, 8.0)}
    normal = fitted.climatology().at(**places).precip[0] / per_mm
    percent = fitted.anomalies(relative=True).at(**places).precip[0]
    assert ((normal > 0) & (normal < 0.1)).any()
    assert percent[normal < 0.1].isnull().all()
    assert percent[normal > 1].notnull().all()
