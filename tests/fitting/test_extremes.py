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
