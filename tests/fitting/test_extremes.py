import numpy as np
import pytest
from support import dated, region, weather

import geosph

LAT, LON = region(300, box=(-92, -82, 28, 35))
KM = 111 * np.hypot(LAT - 31, 0.85 * (LON + 87))


def usual(slices):
    return 2 * weather(slices, 0.1)(LAT, LON) + np.random.default_rng(0).normal(0, 0.3, (slices, 300))


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(("depth", "km"), [(-50, 70), (12, 80), (-25, 110)], ids=["hurricane", "foehn", "low"])
def test_reports_that_confirm_one_another_stay_and_a_lone_error_goes(depth, km, history):
    storm, values = depth * np.exp(-((KM / km) ** 2)), usual(12)
    values[7] += storm
    values[7, KM.argmax()] += depth / 2
    rejected = geosph.fit(dated(LAT, LON, values, "YS"), "tas", history=history).stations.rejected.values[7]
    assert rejected[KM.argmax()]
    assert rejected[abs(storm) > 0.3 * abs(depth)].mean() < 0.15


def test_neighbours_that_share_a_fault_are_rejected_and_named():
    values = usual(3)
    values[1, KM.argsort()[:6]] = 99.9
    with pytest.warns(
        geosph.GeosphWarning, match=r"6 neighbouring reports .* on 1992-01-01, around lat=3[01].*lon=-8[67]"
    ):
        assert geosph.fit(dated(LAT, LON, values, "YS"), "tas").compute().stations.rejected.sum() == 6


def test_a_history_finds_errors_of_five_deviations():
    values, planted = usual(30), np.random.default_rng(1).random((30, 300)) < 0.005
    rejected = geosph.fit(dated(LAT, LON, values + 1.8 * planted, "YS"), "tas", history=True).stations.rejected.values
    assert rejected[planted].mean() > 0.8
    assert rejected[~planted].mean() < 0.001


def test_a_chain_of_large_errors_does_not_pass_for_a_storm():
    """The middle one has two witnesses, but each is further out than it is, and has only that one."""
    lat, lon = (axis.ravel() for axis in np.meshgrid(np.arange(28, 36, 0.5), np.arange(-92, -84, 0.5)))
    chain = [np.argmin(np.hypot(lat - 31, lon - x)) for x in (-88.5, -88, -87.5)]
    values = 2 * weather(2, 0.1)(lat, lon) + np.random.default_rng(0).normal(0, 0.3, (2, len(lat)))
    values[1, chain] += [40, 25, 55]
    assert geosph.fit(dated(lat, lon, values, "YS"), "tas").stations.rejected.values[1, chain].all()


@pytest.mark.parametrize("years", [[1, 4, 9, 13], [2, 3, 5, 8, 11], [0, 1, 2, 12, 13]])
def test_a_normal_is_that_of_the_good_reports_though_a_third_are_gross(years):
    values = 6 + usual(14)
    right = np.delete(values[:, 0], years).mean()
    values[years, 0] += 55
    fitted = geosph.fit(dated(LAT, LON, values, "YS"), "tas", history=True)
    assert np.flatnonzero(fitted.stations.rejected.values[:, 0]).tolist() == years
    assert fitted.history.normal.values[0, 0] == pytest.approx(right, abs=1)
