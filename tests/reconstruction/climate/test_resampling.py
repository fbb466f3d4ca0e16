import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from support import SMOOTHING, assert_cf, dated, scattered, weather

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.cli import main

LAT, LON = scattered(30)
PLACES = {"lat": [50.0, -20.0], "lon": [10.0, 100.0]}


def reports(slices, freq="MS", **calendar):
    obs = dated(LAT, LON, 20 + 3 * np.cos(np.arange(slices) / 2)[:, None] + weather(slices, 1.0)(LAT, LON))
    return obs.assign_coords(time=xr.date_range("1991", periods=slices, freq=freq, **calendar))


def fit(obs, **options):
    return geosph.fit(obs, "tas", smoothing=SMOOTHING, **options)


@pytest.fixture(scope="module")
def monthly():
    return fit(reports(72)).compute()


@pytest.mark.parametrize(
    ("step", "slices", "freq", "count", "calendar"),
    [
        ("MS", 50, "YS", 12, "standard"),
        ("MS", 50, "QS-DEC", 3, "noleap"),
        ("ME", 50, "YE-SEP", 12, "standard"),
        ("MS", 50, "QE", 3, "360_day"),
        ("YS", 25, "10YS", 10, "standard"),
        ("D", 40, "W", 7, "standard"),
        ("D", 70, "MS", 30, "360_day"),
        ("6h", 30, "1D", 4, "standard"),
    ],
)
def test_means_and_sums_are_those_of_xarray(step, slices, freq, count, calendar):
    fitted = fit(reports(slices, step, calendar=calendar).chunk(time=7))
    values = fitted.at(**PLACES).tas.compute()
    clock = values.time.dt
    length = {"M": clock.days_in_month, "Y": clock.days_in_year}.get(step[0], 1 + 0 * clock.day)
    is_whole = values.resample(time=freq).count() == count
    expected = {
        "sum": values.resample(time=freq).sum().where(is_whole),
        "mean": ((values * length).resample(time=freq).sum() / length.resample(time=freq).sum()).where(is_whole),
    }
    for how, by_hand in expected.items():
        found = getattr(fitted.resample(time=freq), how)().at(**PLACES)
        assert_array_equal(found.time, by_hand.time)
        assert_allclose(found.tas, by_hand)
        assert found.tas.cell_methods == f"time: {how}"
        assert ((found.time_bnds[:, 0] <= found.time) & (found.time < found.time_bnds[:, 1])).all()


def test_a_period_counts_the_slices_that_have_reports():
    obs = reports(60)
    with pytest.warns(GeosphWarning, match="too few"):
        fitted = fit(obs.where(obs.time != obs.time[14]).drop_isel(time=[27, 28, *range(36, 48)])).compute()
    for least, known in ((1, [1, 0, 0, 0, 1]), (0.9, [1, 1, 0, 0, 1]), (0, [1, 1, 1, 0, 1])):
        found = fitted.resample(time="YS", min_coverage=least).mean().at(**PLACES, uncertainty=True)
        assert_array_equal(found.tas[:, 0].notnull(), known)
        assert_array_equal(found.tas_std[:, 0].notnull(), known)


def test_totals_that_are_stamped_at_their_end_go_by_their_bounds():
    obs = reports(48, "h").assign_coords(time=pd.date_range("2001-01-01 01:00", periods=48, freq="h"))
    obs = obs.assign_coords(time_bnds=(("time", "bnds"), np.c_[obs.time - np.timedelta64(1, "h"), obs.time]))
    fitted = fit(obs).compute()
    hourly = fitted.at(**PLACES).tas.values
    assert_allclose(fitted.resample(time="1D").sum().at(**PLACES).tas, hourly.reshape(2, 24, 2).sum(axis=1))


def test_a_sum_under_a_transform_keeps_the_total():
    rng, (lat, lon) = np.random.default_rng(0), scattered(300)
    rain = np.maximum(weather(24, 0.6)(lat, lon) + rng.normal(0, 0.7, (24, 300)), 0) ** 2
    fitted = geosph.fit(
        dated(lat[:200], lon[:200], rain[:, :200], name="rain"), "rain", transform="sqrt", bounds=(0, None)
    )
    total = fitted.compute().resample(time="YS").sum().at(lat=lat[200:], lon=lon[200:]).rain
    assert_allclose(total.sum(), rain[:, 200:].sum(), rtol=0.08)


def test_it_is_a_reconstruction_like_any_other(monthly, tmp_path):
    winters = monthly.resample(time="QS-DEC").mean()
    values = winters.at(**PLACES, uncertainty=True)
    for choice in (4, [8, 4], slice(2, 9, 3)):
        xr.testing.assert_allclose(winters.isel(time=choice).at(**PLACES, uncertainty=True), values.isel(time=choice))
    seasons = values.tas.groupby("time.month")
    assert_allclose(winters.anomalies().at(**PLACES).tas, seasons - seasons.mean())
    assert_allclose(winters.global_mean(), winters.area_mean().tas, atol=1e-6)
    years = monthly.resample(time="YS").mean()
    assert_allclose(years.trend().at(**PLACES).tas, np.polyfit(np.arange(6) / 10, years.at(**PLACES).tas, 1)[0])
    of_members = monthly.sample(2, seed=0).resample(time="YS").mean().at(**PLACES).tas
    assert_allclose(years.sample(2, seed=0).at(**PLACES).tas, of_members)
    assert_allclose(
        winters.resample(time="YS-DEC").mean().at(**PLACES).tas, monthly.resample(time="YS-DEC").mean().at(**PLACES).tas
    )

    winters.anomalies().isel(time=[4, 8]).save(tmp_path / "fit.nc")
    loaded = geosph.load_reconstruction(tmp_path / "fit.nc").at(**PLACES, uncertainty=True)
    xr.testing.assert_allclose(loaded, winters.anomalies().at(**PLACES, uncertainty=True).isel(time=[4, 8]))
    geosph.write_netcdf(winters.to_grid(30, uncertainty=True), tmp_path / "grid.nc")
    geosph.write_netcdf(winters.climatology().zonal_mean(30), tmp_path / "zonal.nc")
    assert_cf(tmp_path / "grid.nc")
    assert xr.load_dataset(tmp_path / "zonal.nc").tas.cell_methods.endswith("over years longitude: mean")


@pytest.mark.parametrize(
    ("freq", "index", "title"),
    [
        ("QS-DEC", 4, "DJF 1991/92"),
        ("QE-NOV", 2, "JJA 1991"),
        ("YS", 1, "1992"),
        ("YS-OCT", 1, "Oct 1991 to Sep 1992"),
        ("3YS", 1, "1994 to 1996"),
    ],
)
def test_a_title_names_the_period(monthly, tmp_path, freq, index, title):
    geosph.write_netcdf(monthly.resample(time=freq).mean().to_grid(30), tmp_path / "grid.nc")
    assert title in geosph.plot_map(xr.load_dataset(tmp_path / "grid.nc").isel(time=index)).get_title()


def test_on_the_command_line(monthly, tmp_path):
    monthly.save(tmp_path / "fit.nc")
    for words, expected in (
        (["--mean-over", "YS", "--standardized"], monthly.resample(time="YS").mean().anomalies(standardized=True)),
        (["--sum-over", "YS-OCT", "--min-coverage", "0.5"], monthly.resample(time="YS-OCT", min_coverage=0.5).sum()),
        (["--reference", tmp_path / "fit.nc"], monthly.anomalies()),
    ):
        command = ["grid", tmp_path / "fit.nc", "--resolution", 30, "-o", tmp_path / "grid.nc", *words]
        assert CliRunner().invoke(main, list(map(str, command))).exit_code == 0
        assert_allclose(xr.load_dataset(tmp_path / "grid.nc").tas, expected.to_grid(30).tas, atol=1e-5)


def test_what_cannot_be_resampled(monthly):
    for request, words in (
        (lambda: monthly.resample(time="1D").mean(), "shorter than the slices"),
        (lambda: monthly.resample(time="yearly").mean(), "not understood"),
        (lambda: monthly.resample(level="YS"), "one frequency"),
        (lambda: monthly.resample(time="YS", min_coverage=80), "from 0 to 1"),
        (lambda: monthly.climatology().resample(time="YS").mean(), "Resample the series first"),
        (lambda: monthly.isel(time=[0, 1, 1, 2]).resample(time="YS").mean(), "count twice"),
    ):
        with pytest.raises(GeosphError, match=words):
            request()
    with pytest.warns(GeosphWarning, match="every one is NaN"):
        monthly.isel(time=slice(5)).resample(time="YS").mean()
    obs = reports(24)
    obs.tas.attrs = {"units": "mm/day"}
    with pytest.warns(GeosphWarning, match="is a rate"):
        fit(obs).resample(time="YS").sum()
