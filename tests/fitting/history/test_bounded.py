import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph

LAT, LON = region(60)
WITHHELD = {"lat": LAT[40:], "lon": LON[40:]}


def rain():
    season = np.maximum(0, np.sin(np.arange(240)[:, None] * 2 * np.pi * 5 / 365) - 0.2 - 0.02 * (LAT - 40))
    return "5D", None, 12 * np.maximum(0, weather(240, 0.04)(LAT, LON) + 2 * season - 1.2) ** 1.5 * (season > 0)


def snow():
    cold = (LAT - 50) / 15 + np.cos(np.arange(200)[:, None] * 2 * np.pi * 5 / 365) - 0.3
    return "5D", None, 40 * np.maximum(0, cold + 0.3 * weather(200, 0.05)(LAT, LON))


def sunshine():
    is_day = np.cos(2 * np.pi * (np.arange(168)[:, None] + LON / 15) / 24) < 0
    return "h", 60, is_day * np.clip(30 + 40 * weather(168, 0.05)(LAT, LON), 0, 60)


@pytest.fixture(scope="module", params=[rain, snow, sunshine])
def case(request):
    freq, top, values = request.param()
    obs = dated(LAT[:40], LON[:40], values[:, :40].round(1), freq, "amount")
    fits = [geosph.fit(obs, "amount", bounds=(0, top), history=history).compute() for history in (False, True)]
    return *fits, values[:, 40:], top


def test_a_history_of_a_variable_with_zeros_is_as_good_as_a_plain_fit(case):
    plain, learned, truth, _ = case
    errors = [rms(fitted.at(**WITHHELD).amount - truth) for fitted in (plain, learned)]
    assert errors[1] < 1.05 * errors[0]


def test_a_climatology_stays_within_the_bounds_and_keeps_the_total(case):
    _, learned, _, top = case
    field, normal = learned.at(**WITHHELD).amount, learned.climatology().at(**WITHHELD).amount
    assert 0 <= normal.min() <= normal.max() <= (top or np.inf)
    of_each_slice = field - learned.anomalies().at(**WITHHELD).amount
    assert_allclose(of_each_slice.sel(time=normal.time), normal, atol=1e-8)
    assert_allclose(of_each_slice.mean(), field.mean(), rtol=0.03)


def test_one_noisy_station_does_not_set_the_scale_of_its_region():
    rng, truth = np.random.default_rng(0), weather(40, 0.15)
    noise = rng.normal(0, 0.1, (40, 40)) * np.r_[8, np.ones(39)]
    obs = dated(LAT[:40], LON[:40], truth(LAT[:40], LON[:40]) + noise, "YS")
    plain, learned = (geosph.fit(obs, "tas", history=history, outliers="keep") for history in (False, True))
    assert learned.history.scale.max() < 2 * learned.history.scale.min()
    errors = [rms(fitted.at(**WITHHELD).tas - truth(**WITHHELD)) for fitted in (plain, learned)]
    assert errors[1] < 1.05 * errors[0]


def test_a_history_that_is_worse_than_a_plain_fit_says_so():
    """The warm and the cold stations never report together, so the field of all their normals suits neither."""
    rng = np.random.default_rng(0)
    is_warm, is_early = np.arange(60) % 2 == 0, np.arange(20)[:, None] < 10
    values = 4 * is_warm + weather(20, 0.2)(LAT, LON) + rng.normal(0, 0.1, (20, 60))
    values[(is_warm != is_early) & (np.arange(20)[:, None] // 2 != 5)] = np.nan
    with pytest.warns(geosph.GeosphWarning, match="less accurate than a plain fit"):
        geosph.fit(dated(LAT, LON, values, "YS"), "tas", history=True)
