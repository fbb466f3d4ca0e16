import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dated, rms, scattered, weather

import geosph
from geosph import GeosphError, GeosphWarning

LAT, LON = scattered(30)
PLACES = {"lat": [50.0, -20.0], "lon": [10.0, 100.0]}


def reports(slices, freq="MS", per_year=12):
    winter = np.cos(2 * np.pi * np.arange(slices) / per_year)[:, None]
    return dated(LAT, LON, 20 - 5 * winter + (2 + winter) * weather(slices, 1.0)(LAT, LON), freq)


def fit(obs, **options):
    return geosph.fit(obs, "tas", smoothing=SMOOTHING, **options).compute()


@pytest.fixture(scope="module")
def monthly():
    return fit(reports(96))


def test_standardized_anomalies_are_those_of_xarray(monthly):
    values = monthly.at(**PLACES).tas
    base = values.sel(time=slice("1992", "1997")).groupby("time.month")
    found, plain = (
        monthly.anomalies((1992, 1997), standardized=own).at(**PLACES, uncertainty=True) for own in (True, False)
    )
    for name in ("tas", "tas_std"):
        assert_allclose(found[name], plain[name].groupby("time.month") / base.std(ddof=1))
    assert found.tas.units == "1"


def test_daily_standardized_anomalies_have_unit_variance_in_summer_and_in_winter():
    found = fit(reports(438, "5D", 73)).anomalies(standardized=True).at(lat=LAT, lon=LON).tas
    assert_allclose(found.groupby("time.season").std(...), 1, atol=0.12)


def test_new_slices_are_standardized_by_the_old_record():
    obs = reports(97)
    together = geosph.fit(obs, "tas", history=True).anomalies((1991, 1998), standardized=True).isel(time=-1)
    new = geosph.fit(
        obs.isel(time=[-1]), "tas", history=geosph.fit(obs.isel(time=slice(96)), "tas", history=True).history
    )
    assert rms(new.anomalies(standardized=True).at(**PLACES).tas - together.at(**PLACES).tas) < 0.1


def test_anomalies_from_an_outside_climatology(monthly, tmp_path):
    early, late = monthly.sel(time=slice("1995")), monthly.sel(time=slice("1996-03", None))
    expected = monthly.anomalies((1991, 1995)).sel(time=slice("1996-03", None)).at(**PLACES).tas
    normals = early.climatology().to_grid(2.0).compute()
    geosph.write_netcdf(normals, tmp_path / "normals.nc")
    in_kelvin = (normals.tas.groupby("time.month").mean() + 273.15).assign_attrs(units="K")
    for reference in (early.climatology(), normals.tas, in_kelvin, tmp_path / "normals.nc"):
        anomalies = late.anomalies(reference)
        assert_allclose(anomalies.at(**PLACES).tas, expected, atol=0.02)
        assert_allclose(anomalies.isel(time=5).at(**PLACES).tas, expected[5], atol=0.02)
        assert_allclose(late.isel(time=5).anomalies(reference).at(**PLACES).tas, expected[5], atol=0.02)
        anomalies.save(tmp_path / "fit.nc")
        loaded = geosph.load_reconstruction(tmp_path / "fit.nc")
        xr.testing.assert_allclose(
            *(own.resample(time="YS").mean().at(**PLACES, uncertainty=True) for own in (loaded, anomalies))
        )
    for request, words in (
        (lambda: late.anomalies(early), "more than a year"),
        (lambda: late.anomalies(normals.isel(time=slice(6))), "lacks the season of 1996-07"),
        (lambda: late.resample(time="YS").mean().anomalies(in_kelvin), "resample those"),
        (lambda: late.anomalies(in_kelvin, standardized=True), "no spread"),
    ):
        with pytest.raises(GeosphError, match=words):
            request()


def test_a_percentage_over_an_area_is_the_ratio_of_its_totals():
    lat, lon = scattered(100)
    rain = (5 + 800 / (1 + np.exp(-lat / 10))) * np.exp(0.1 * weather(12)(lat, lon))
    rain[-1] += 150
    fitted = geosph.fit(dated(lat, lon, rain, "YS", "rain"), "rain", transform="log", bounds=(0, None)).compute()
    totals, percent = (
        own.area_mean(region=(0, 90, -60, 60), uncertainty=True) for own in (fitted, fitted.anomalies(relative=True))
    )
    assert_allclose(percent.rain, 100 * totals.rain / totals.rain.mean())
    assert (percent.rain_std < 150 * totals.rain_std / totals.rain.mean()).all()


@pytest.mark.parametrize("attrs", [{"units": "degC"}, {"units": "°F"}, {"long_name": "pressure anomaly"}, {}], ids=str)
def test_a_percentage_needs_a_true_zero(attrs):
    obs = reports(24)
    obs.tas.attrs = attrs
    with pytest.warns(GeosphWarning, match="no true zero"):
        fit(obs).anomalies(relative=True)


@pytest.mark.filterwarnings("ignore:.*too few reports")
@pytest.mark.parametrize("chunks", [None, {"time": 30}])
def test_only_slices_with_reports_count(chunks):
    obs = reports(120)
    late, julys = (
        obs.where(own).chunk(chunks) if chunks else obs.where(own)
        for own in (obs.time.dt.year > 1994, obs.time.dt.month == 7)
    )
    fitted = geosph.fit(late, "tas", smoothing=SMOOTHING)
    with pytest.warns(GeosphWarning, match="2 of its 6 years"):
        fitted.anomalies((1991, 1996))
    with pytest.raises(GeosphError, match="has no reports"):
        fitted.climatology((1991, 1993))
    fitted.anomalies((1994, 2000))
    geosph.fit(julys, "tas", smoothing=SMOOTHING).anomalies((1991, 2000))
    xr.testing.assert_allclose(
        *(own.trend().at(**PLACES, uncertainty=True) for own in (fitted, fitted.isel(time=slice(48, None))))
    )


def test_a_trend_over_less_than_a_year_warns():
    with pytest.warns(GeosphWarning, match="shorter than a year"):
        fit(reports(40, "D")).trend()


@pytest.mark.filterwarnings("ignore:Merged")
@pytest.mark.parametrize(("step", "count", "freq"), [("MS", 27, "YS"), ("D", 70, "MS"), ("h", 54, "1D")])
def test_a_bin_that_lacks_a_part_of_its_period_is_named(step, count, freq):
    with pytest.warns(GeosphWarning, match="1 period of .* has incomplete reports"):
        geosph.open_observations(reports(count, step), freq=freq)
    geosph.open_observations(reports({"MS": 24, "D": 59, "h": 48}[step], step), freq=freq)
