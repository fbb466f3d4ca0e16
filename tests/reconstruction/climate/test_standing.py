"""Windows, percentiles, the SPI, thresholds that are fields, and ranks."""

import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import dated, region, weather

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.core import standing

PLACES = {"lat": [44.0, 47, 51], "lon": [6.0, 10, 13]}
BASELINE = "1991", "2010"
SMOOTHING = geosph.Smoothing(penalty=0.05, kappa=10, nu=2.5, closed_form=True, degree=20, twin_km=8)


@pytest.fixture(scope="module")
def rain():
    """Twenty-two years of quarters."""
    lat, lon = region(12)
    obs = dated(lat, lon, 50 * np.exp(0.5 * weather(88)(lat, lon)), freq="QS", name="precip")
    obs.precip.attrs["units"] = "mm"
    return geosph.fit(obs, "precip", smoothing=SMOOTHING, bounds=(0, None), transform="log").compute()


def means(fitted):
    return fitted.at(**PLACES, statistic="mean")[fitted.name]


def test_windows_are_those_of_xarray_but_know_of_missing_slices(rain, tmp_path):
    expected = means(rain).rolling(time=3).sum()
    totals = rain.rolling(time=3).sum()
    assert_allclose(means(totals), expected)
    assert_allclose(means(totals.isel(time=40)), expected[40])
    totals.isel(time=[50, 7]).save(tmp_path / "totals.nc")
    assert_allclose(means(geosph.load_reconstruction(tmp_path / "totals.nc")), expected[[50, 7]])
    with_gap = rain.isel(time=[0, 1, 2, 4, 5, 6])
    assert_array_equal(means(with_gap.rolling(time=3).sum()).notnull()[:, 0], [0, 0, 1, 0, 0, 1])
    assert_allclose(means(with_gap.rolling(time=3, min_coverage=0.6).sum())[3], means(rain)[[2, 4]].sum("time"))
    assert_array_equal(totals.at(**PLACES).time_bnds[2], np.array(["1991-01", "1991-10"], "M8[s]"))


def test_percentiles_count_the_same_season(rain):
    values = rain.at(**PLACES).precip
    found = rain.percentiles(BASELINE).at(**PLACES).precip
    for i in (5, 86):
        peers = values[i % 4 : 80 : 4]
        assert_allclose(
            found[i], [stats.percentileofscore(*pair, "mean") for pair in zip(peers.T, values[i], strict=True)]
        )
    assert_allclose(rain.percentiles(BASELINE).isel(time=86).at(**PLACES).precip, found[86])


def test_spi_is_that_of_scipys_gamma(rain):
    values = means(rain)[1::4, 0]
    law = stats.gamma(*stats.gamma.fit(values[:20], floc=0))
    assert_allclose(rain.spi(BASELINE).at(**PLACES).spi[1::4, 0], stats.norm.ppf(law.cdf(values)), atol=1e-5)


def test_spi_has_a_chance_of_zero_and_is_cut_off():
    peers = np.r_[np.zeros(10), np.random.default_rng(0).gamma(0.7, 20, 30), np.nan]
    law = stats.gamma(*stats.gamma.fit(peers[10:-1], floc=0))
    expected = stats.norm.ppf([0.25, 0.25 + 0.75 * law.cdf(15)])
    assert_allclose(standing.spi(np.array([0, 15, 1e4, np.nan]), peers), [*expected, 3.09, np.nan], atol=1e-5)
    assert_allclose(standing.value_at_spi(expected[1], peers), 15, rtol=1e-4)
    assert np.isnan(standing.spi(np.zeros(1), np.zeros(30)))
    assert standing.percentiles(np.zeros(1), np.zeros(30)) == 50


def test_a_threshold_may_be_a_field(rain):
    last = rain.isel(time=[-1])
    upper = rain.at(**PLACES).precip[3:80:4].quantile(0.9, "time", method="hazen").values
    expected = [last.exceedance(level).at(**PLACES).precip[0, i] for i, level in enumerate(upper)]
    assert_allclose(rain.percentiles(BASELINE).isel(time=[-1]).exceedance(90).at(**PLACES).precip[0], expected)
    cells = xr.DataArray([[4.0, 4], [6, 6]], {"lat": [44, 51], "lon": [0, 20]}, attrs={"units": "cm"})
    found = last.exceedance(cells).at(**PLACES).precip[0]
    assert_allclose(found[[0, 2]], [last.exceedance(mm).at(**PLACES).precip[0, i] for i, mm in ((0, 40), (2, 60))])
    assert_allclose(last.exceedance(rain).at(**PLACES).precip, 0.5)  # its own median
    normal = rain.climatology().at(**PLACES).precip[3, 0].item()
    assert_allclose(
        last.exceedance(rain.climatology()).at(**PLACES).precip[0, 0], last.exceedance(normal).at(**PLACES).precip[0, 0]
    )


def test_ranks_are_by_season_and_by_area(rain):
    boxes = {name: shapely.box(west, 44, west + 4, 50) for name, west in (("west", 2), ("east", 12))}
    table = rain.ranking(mask=boxes, lowest=True)
    expected = rain.area_mean(mask=boxes, uncertainty=True).drop_vars("time_bnds", errors="ignore").to_dataframe()
    assert_allclose(table[["precip", "precip_std"]], expected[["precip", "precip_std"]])
    groups = [table.index.get_level_values("time").month, "region"]
    assert_array_equal(table["rank"], expected["precip"].groupby(groups).rank())
    assert_allclose(table["chance_of_record"].groupby(groups).sum(), 1)
    ax = geosph.plot_series(table.xs("east", level="region"))
    assert len(ax.lines[0].get_xdata()) == 22
    assert "lowest of 22" in ax.texts[0].get_text()


def test_an_error_that_years_share_leaves_their_order_certain():
    shared = np.c_[np.full(2, 5.0), 0.5 * np.eye(2)]
    assert_allclose(standing.chances_of_highest(np.array([1.0, 0]), shared)[0], stats.norm.cdf(2**0.5), atol=0.005)


def test_maps_have_the_customary_classes(rain):
    for field, edges in (
        (rain.spi(BASELINE), [-2, -1.5, -1, 1, 1.5, 2]),
        (rain.percentiles(), [2, 10, 33, 67, 90, 98]),
    ):
        image = geosph.plot_map(field.isel(time=-1).to_grid(2, region="auto")).images[0]
        assert_array_equal(image.norm.boundaries[1:-1], edges)
        (red, _, blue, _) = image.cmap(0)
        assert red > blue  # dry is brown


def test_short_baselines_and_unsuitable_fields(rain):
    with pytest.warns(GeosphWarning, match="only 10 years"):
        rain.spi(("1991", "2000"))
    with pytest.raises(GeosphError, match="at least 3 years"):
        rain.percentiles(("1991", "1992"))
    with pytest.raises(GeosphError, match="cannot be negative"):
        rain.anomalies().spi()
    with pytest.raises(GeosphError, match="whole number of slices"):
        rain.rolling(time="3MS")
