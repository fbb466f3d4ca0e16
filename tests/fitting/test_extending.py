"""A record that grows."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from dense import Prior
from numpy.testing import assert_allclose, assert_array_equal
from support import dated, region, weather

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.core.covariance.expansion import Expansion, with_covariates
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.variance import FieldVariance
from geosph.fitting.extending.recorded import _covariates

PLACES = {"lat": [44.0, 47, 51], "lon": [6.0, 10, 13]}
OLD = 48


@pytest.fixture(scope="module")
def obs():
    """Five years at 30 stations, of which s28 opens in the last spring and s29 closes then."""
    rng, (lat, lon) = np.random.default_rng(0), region(30)
    height = rng.uniform(0, 1500, 30)
    height[:5] = 10, 30, 60, 90, 130
    values = 12 - 0.0065 * height + weather(60, 0.1)(lat, lon) + rng.normal(0, 0.15, (60, 30))
    values[:52, 28] = values[52:, 29] = np.nan
    return dated(lat, lon, values, elevation=height)


def delivery(obs, months):
    return obs.isel(time=months, station=slice(None, None, -1)).dropna("station", how="all")


@pytest.fixture(scope="module")
def record(obs):
    return geosph.fit(delivery(obs, slice(OLD)), "tas", history=True, covariates=["elevation"], exact=["s7"]).compute()


def results(fitted):
    return fitted.at(**PLACES, covariates={"elevation": 400}, uncertainty=True)


def test_twelve_months_equal_one_year_and_leave_the_past_alone(obs, record, tmp_path):
    grown = record
    for month in range(OLD, 60):
        grown = grown.extend(delivery(obs, [month]))
        if month % 6 == 0:
            grown.save(tmp_path / "record.nc")
            grown = geosph.load_reconstruction(tmp_path / "record.nc")
    at_once = record.extend(delivery(obs, slice(OLD, 60)))
    xr.testing.assert_allclose(results(grown), results(at_once), atol=1e-8)
    xr.testing.assert_allclose(results(grown).isel(time=slice(OLD)), results(record), atol=1e-10)
    seasons = [results(fitted.anomalies().resample(time="QS-DEC").mean()) for fitted in (grown, at_once)]
    xr.testing.assert_allclose(*seasons, atol=1e-7)
    assert seasons[0].tas_std.sel(time="1994-12").min() > 0  # it crosses the join
    assert_array_equal(grown.stations.observed.sel(station=obs.station), obs.tas)
    assert abs(grown.stations.residual.sel(station="s7")).max() < 1e-8


def test_a_month_is_as_with_the_history_in_any_units(obs, record):
    month = delivery(obs, [55])
    expected = results(geosph.fit(month, "tas", history=record.history, covariates=["elevation"], exact=["s7"]))
    month["tas"] = (month.tas * 1.8 + 32).assign_attrs(units="degF")
    month["elevation"] = (month.elevation / 0.3048).assign_attrs(units="ft")
    grown = record.extend(month.isel(time=0))
    assert_allclose(results(grown).tas[-1], expected.tas[0], atol=1e-6)
    assert grown.stations.lat.ndim == 1


def test_a_station_that_moves_leaves_its_past_where_it_was(obs, record):
    month = delivery(obs, [OLD])
    month["lat"] = month.lat + 2 * (month.station == "s9")
    grown = record.extend(month)
    assert_allclose(grown.stations.lat.sel(station="s9").diff("time")[-2:], [0, 2])
    xr.testing.assert_allclose(results(grown).isel(time=slice(OLD)), results(record), atol=1e-10)


def test_few_lowland_reports_invent_no_lapse_rate(obs, record):
    month = obs.isel(time=[OLD], station=slice(5))
    month["tas"] = month.tas.copy(data=[12 - 0.0065 * month.elevation.values + [1.0, 1.8, 2.6, 2.9, 3.1]])
    anomaly = record.extend(month).anomalies(("1991", "1994")).isel(time=-1)
    low, high = anomaly.at(lat=[48, 48], lon=[10, 10], covariates={"elevation": [60, 1200]}).tas.values
    assert abs(high - low) < 0.3


def test_a_lapse_rate_with_a_prior_is_that_of_the_dense_system(obs):
    lapse = 0, 500.0, 1e-6
    smoothing = geosph.Smoothing(penalty=0.05, kappa=20, nu=2.5, closed_form=True, degree=40, lapse=lapse)
    network = Network.at(obs.lat.values[:9], obs.lon.values[:9], covariates=obs.elevation.values[:9, None])
    values, wanted = obs.tas.values[0, :9], np.array([[0.0], [800], [3000]])
    method, places = Method(40, smoothing, in_stations=True), Places(*map(np.array, PLACES.values()))
    fits = solve_slices(method.solver(network), values[None])
    found = with_covariates(Expansion(method.kernel, network).to(places, wanted)(fits.alpha, fits.trend), wanted)[0]

    heights = np.r_[network.covariates[:, 0], wanted[:, 0]] - 500
    every = np.r_[network.lat, PLACES["lat"]], np.r_[network.lon, PLACES["lon"]]
    prior = Prior(0.05, 20, 2.5).in_space(every, every) + 1e-6 * np.outer(heights, heights) + 1e6
    weights = np.linalg.solve(prior[:9, :9] + 0.05 * np.eye(9), prior[:9, 9:])
    assert_allclose(found, values @ weights, atol=2e-3)
    variances = 0.05 * FieldVariance(method, places, wanted)(network, np.zeros(9, bool))
    assert_allclose(variances, (prior[9:, 9:] - prior[9:, :9] @ weights).diagonal(), rtol=5e-3)


def test_late_reports_replace_a_slice_only_if_asked(obs, record):
    early = record.extend(delivery(obs, [OLD, OLD + 1]).isel(station=slice(20)))
    whole = delivery(obs, [OLD])
    with pytest.raises(GeosphError, match=r"has '1995-01-01' already\. Pass replace=True"):
        early.extend(whole)
    mended = early.extend(whole, replace=True)
    assert_allclose(results(mended).tas[OLD], results(record.extend(whole)).tas[OLD], atol=1e-8)
    assert_allclose(results(mended).tas[-1], results(early).tas[-1], atol=1e-10)
    with pytest.warns(GeosphWarning, match="had 19 reports for '1995-01-01' that the new ones lack"):
        mended.extend(whole.isel(station=slice(10)), replace=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda new: new.assign(tas=new.tas + 273), "Check their units"),
        (lambda new: new.assign(tas=new.tas + np.random.default_rng(0).normal(0, 2, new.tas.shape)), "scatter"),
        (lambda new: new.assign(tas=new.tas + 4 * (new.station == "s12")), "Station 's12'.* new break"),
        (lambda new: new.assign(tas=new.tas - 4 * (new.station == "s12")), "Station 's12'.* new break"),
        (lambda new: new.assign_coords(station="0" + new.station.astype(object)), "Check their ids"),
    ],
)
def test_it_says_when_to_fit_again(obs, record, change, words):
    with pytest.warns(GeosphWarning, match=f"{words}.*fit the whole record again"):
        record.extend(change(delivery(obs, slice(OLD, OLD + 4))))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda new: new.assign_coords(time=xr.date_range("1995", periods=2)), "not in its step"),
        (lambda new: new.assign_coords(time=new.time + np.timedelta64(14, "D")), "not in its step"),
        (lambda new: new.convert_calendar("noleap"), "'noleap' calendar"),
        (lambda new: new.isel(time=0, drop=True), "no time"),
        (lambda new: new.assign(tas=new.tas.assign_attrs(units="mm")), "cannot be converted"),
        (lambda new: new.assign(tas=new.tas.expand_dims(level=2)), "Make them agree"),
        (lambda new: new.assign(tas=new.tas * np.nan), "no usable report"),
    ],
)
def test_refusals(obs, record, change, words):
    with pytest.raises(GeosphError, match=words):
        record.extend(change(delivery(obs, [OLD, OLD + 1])))


def test_only_the_whole_extension_may_replace_its_record(obs, record, tmp_path):
    record.save(path := tmp_path / "record.nc")
    loaded = geosph.load_reconstruction(path)
    grown = loaded.extend(delivery(obs, [OLD]))
    for write in (loaded.save, grown.isel(time=[-1]).save, loaded.isel(time=[0]).extend(delivery(obs, [1])).save):
        with pytest.raises(GeosphError, match="never overwritten"):
            write(path)
    with pytest.raises(GeosphError, match="never overwritten"):
        geosph.write_netcdf(results(grown), path)
    with pytest.raises(GeosphError, match="derived"):
        loaded.anomalies().extend(delivery(obs, [OLD]))


def test_a_wind_keeps_its_names_its_background_and_its_bounds(obs):
    winds = obs.isel(time=slice(4)).assign(east=obs.tas.drop_attrs() / 3, north=obs.tas.drop_attrs() / 5)
    ends = xr.date_range("1991-02", periods=4, freq="MS")
    with_bounds = winds.assign_coords(time_bnds=(("time", "bnds"), np.c_[winds.time, ends]))
    cells = xr.DataArray(np.ones((4, 2, 2)), {"time": winds.time, "lat": [30, 60], "lon": [-10, 30]})
    guess = xr.Dataset({"east": cells * np.arange(4)[:, None, None], "north": cells})
    whole = geosph.fit_wind(with_bounds, u="east", v="north", background=guess).compute()
    with pytest.raises(GeosphError, match="Give background="):
        whole.isel(time=slice(3)).extend(winds.isel(time=[3]))
    grown = whole.isel(time=slice(3)).extend(winds.isel(time=[3]), background=guess)
    xr.testing.assert_allclose(grown.at(**PLACES, uncertainty=True), whole.at(**PLACES, uncertainty=True), atol=1e-6)


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize(
    "name", ["0.1/covariates", "0.1/levels", "0.2/history", "0.2/bounded", "0.3/breaks", "0.3/moving"]
)
def test_fits_of_earlier_releases_grow(name):
    old = geosph.load_reconstruction(Path(__file__).parents[1] / "compatibility" / f"{name}.nc")
    last = old.stations.isel(time=[-1])
    new = xr.Dataset({"tas": last.observed.drop_attrs(), **_covariates(old._field.fit)})
    new["time"] = new.time.to_index().shift(12, "MS")
    options = {"covariates": dict.fromkeys(old._field.covariates, 0.5), "uncertainty": True}
    found = old.extend(new).at(**PLACES, **options)
    xr.testing.assert_allclose(found.isel(time=slice(-1)), old.at(**PLACES, **options), atol=1e-9)
    assert_allclose(found.tas.isel(time=-1), found.tas.isel(time=-2), atol=1e-4)
