"""Breaks that are planted in made-up networks are found, and the doubt about them covers what is left."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from support import SMOOTHING, dataset, rms, xyz

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Exact station")
BOX = (6, 12, 46, 50)


def network(times, stations=24, seed=0, noise=0.25, extra=0):
    """Shared weather and each station's noise; and the weather at `extra` further places."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(*BOX[2:], stations + extra), rng.uniform(*BOX[:2], stations + extra)
    points = np.transpose(xyz(lat, lon))
    km = 6371 * np.linalg.norm(points[:, None] - points, axis=2)
    weather = rng.normal(size=(len(times), len(lat))) @ np.linalg.cholesky(np.exp(-km / 2000)).T
    values = weather[:, :stations] + rng.normal(0, noise, (len(times), stations))
    obs = dataset(lat[:stations], lon[:stations], values).assign_coords(time=times)
    return (obs, lat[stations:], lon[stations:], weather[:, stations:]) if extra else obs


def months(years):
    return pd.date_range("1991", periods=12 * years, freq="MS")


def from_on(obs, station, date):
    return (obs.station == station) & (obs.time >= np.datetime64(date))


def homogenised(obs, name="tas", **options):
    return geosph.fit(obs, name, **{"history": True, "breaks": True} | options)


@pytest.fixture(scope="module")
def planted():
    """Two breaks at s3, one at the exact s5, a gross error, gaps, a real jump of the climate, and a far island."""
    clean = network(months(20))
    clean["tas"] = clean.tas + 1.5 * (clean.time.dt.year >= 2002) - 8 * np.cos(clean.time.dt.month * np.pi / 6)
    clean["lat"], clean["lon"] = (
        clean.lat.where(clean.station != "s23", -40),
        clean.lon.where(clean.station != "s23", 80),
    )
    clean.tas[:, 23] = np.random.default_rng(1).normal(size=240) + 2 * (np.arange(240) > 100)
    clean.tas[:60, 7] = clean.tas[200:, 8] = clean.tas[30:40, 3] = np.nan
    faults = (
        -1.0 * from_on(clean, "s3", "1997-05")
        + 0.8 * from_on(clean, "s3", "2005-01")
        + 1.2 * from_on(clean, "s5", "2000-09")
    )
    obs = clean.assign(tas=(clean.tas + faults).assign_attrs(units="degC"))
    obs.tas[50, 11] = 99.9
    return obs, faults, homogenised(obs, exact=["s5"]).compute()


def test_the_breaks_and_only_they_are_listed(planted):
    breaks = planted[2].breaks
    assert list(breaks["station"]) == ["s3", "s3", "s5"]
    assert (abs(breaks["time"] - pd.to_datetime(["1997-05", "2005-01", "2000-09"])) < pd.Timedelta(days=70)).all()
    assert (abs(breaks["size"] - [-1, 0.8, 1.2]) < 3 * breaks["size_std"]).all()
    assert breaks["size_std"].between(0.02, 0.12).all()


def test_the_raw_reports_stay_and_the_adjusted_ones_are_at_the_last_level(planted):
    obs, faults, fitted = planted
    stations = fitted.stations
    assert_allclose(stations.observed, obs.tas, atol=0)
    left = stations.adjusted - obs.tas + faults - faults.isel(time=-1)
    assert float((left**2).mean("time").max()) < 0.15**2
    assert_allclose(stations.adjusted[-1], obs.tas[-1], atol=0)
    assert list(stations.station[~stations.tested]) == ["s23"]
    assert stations.rejected[50, 11]
    # A gap is filled at the level that the station then had.
    assert (
        abs(
            (stations.filled - stations.fitted.mean("station"))[30:40, 3].mean()
            - (obs.tas - stations.fitted.mean("station"))[:30, 3].mean()
        )
        < 0.4
    )


def test_an_exact_station_is_matched_with_its_step(planted):
    obs, _, fitted = planted
    own = fitted.stations.sel(station="s5")
    assert_allclose(own.fitted, obs.tas[:, 5], atol=1e-7)
    assert_allclose(fitted.at(lat=own.lat.item(), lon=own.lon.item()).tas[:, 0], own.adjusted, atol=1e-7)


def test_breaks_are_saved_selected_and_drawn(planted, tmp_path):
    fitted = planted[2]
    fitted.isel(time=slice(100, None)).save(tmp_path / "fit.nc")
    loaded = geosph.load_reconstruction(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.breaks, fitted.breaks, check_dtype=False)
    assert_allclose(loaded.stations.adjusted, fitted.stations.adjusted[100:])
    panels = geosph.plot_breaks(fitted, "s5").axes
    assert panels[1].get_title() == "Adjusted"
    before, after = (ax.collections[0].get_offsets()[:, 1] for ax in panels)
    assert_allclose(
        [before[116:].mean() - before[:116].mean(), after[116:].mean() - after[:116].mean()], [1.2, 0], atol=0.15
    )


def test_a_history_at_the_last_level_warns_of_earlier_slices(planted):
    obs, _, fitted = planted
    geosph.fit(obs.isel(time=[-1]), "tas", history=fitted.history)
    with pytest.warns(GeosphWarning, match="last level"):
        geosph.fit(obs.isel(time=[0]), "tas", history=fitted.history)


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_a_break_in_rain_is_a_factor(transform):
    obs = network(months(15), noise=0.15)
    rain = (60 * np.exp(0.6 * obs.tas)).where(obs.tas > -2, 0.1 * (transform == "log"))
    rain = (rain * xr.where(from_on(obs, "s2", "1998-01"), 1.5, 1)).drop_attrs(deep=False).assign_attrs(units="mm")
    fitted = homogenised(obs.assign(precipitation=rain), "precipitation", transform=transform, bounds=(0, None))
    assert (list(fitted.breaks["station"]), fitted.breaks.attrs["kind"]) == (["s2"], "factor")
    assert_allclose(fitted.breaks["size"], 1.5, rtol=0.05)
    own = fitted.stations.isel(station=2, time=slice(80))
    assert_allclose(own.adjusted, own.observed * fitted.breaks["size"].item())


def test_daily_reports_are_tested_by_month_and_take_a_known_day():
    obs = network(pd.date_range("2001", "2006-12-31"), stations=10, noise=0.6)
    obs["tas"] = obs.tas + 10 * np.sin(obs.time.dt.dayofyear / 58.1) + 0.8 * from_on(obs, "s1", "2003-07-20")
    obs.tas[:1000, 4] = obs.tas[:1000, 4].where(obs.time.dt.day[:1000] < 12)
    known = pd.DataFrame({"station": ["s1"], "time": ["2003-07-20"]})
    breaks = homogenised(obs, breaks=known, smoothing=SMOOTHING).breaks
    assert (list(breaks["station"]), list(breaks["time"])) == (["s1"], [pd.Timestamp("2003-07-20")])
    assert_allclose(breaks["size"], 0.8, atol=0.1)


def test_yearly_reports_and_a_models_calendar():
    obs = network(np.arange(1950, 2010), noise=0.1)
    obs.tas[25:, 6] += 0.7
    assert homogenised(obs).breaks[["station", "time"]].values.tolist() == [["s6", 1975]]
    obs = network(xr.date_range("1991", periods=96, freq="MS", calendar="360_day", use_cftime=True), noise=0.1)
    obs.tas[40:, 6] += 1
    known = pd.DataFrame({"id": ["s6"], "date": ["1994-04-25"]})
    assert homogenised(obs, breaks=known).breaks["time"].item() == obs.time.values[40]


def test_a_known_date_needs_less_evidence_and_what_matches_nothing_is_named():
    obs = network(months(10))
    obs["tas"] = obs.tas + 0.22 * from_on(obs, "s4", "1996-03")
    assert homogenised(obs).breaks.empty
    known = pd.DataFrame(
        {"station": ["s4", "nowhere", "s9"], "time": pd.to_datetime(["1996-03-05", "1996-01-01", "1950-01-01"])}
    )
    with pytest.warns(GeosphWarning, match="nowhere"), pytest.warns(GeosphWarning, match="s9 on 1950"):
        breaks = homogenised(obs, breaks=known).breaks
    assert breaks[["station", "time"]].values.tolist() == [["s4", pd.Timestamp("1996-03")]]


def test_a_break_has_a_yearly_cycle_where_the_data_show_one():
    obs = network(months(20))
    fault = from_on(obs, "s2", "2001-01") * (1 + 0.6 * np.cos((obs.time.dt.month - 0.5) * np.pi / 6))
    fitted = homogenised(obs.assign(tas=obs.tas + fault + from_on(obs, "s9", "1999-01")))
    assert_allclose(fitted.breaks["cycle_amplitude"], [0.6, 0], atol=0.13)


def test_a_covariate_that_changes_is_no_break():
    obs = network(months(10))
    obs["cover"] = 0.3 * network(months(10), seed=5, noise=1).tas.drop_vars(["lat", "lon"]) + from_on(obs, "s2", "1996")
    assert homogenised(obs.assign(tas=obs.tas + 2 * obs.cover), covariates=["cover"]).breaks.empty


def test_refusals(planted):
    obs, _, fitted = planted
    for options in ({"history": False}, {"history": fitted.history}):
        with pytest.raises(GeosphError, match="history=True"):
            homogenised(obs, **options)
    with pytest.raises(GeosphError, match="too short for breaks"):
        homogenised(obs.isel(time=slice(40)))
    with pytest.raises(GeosphError, match="'station' and 'time'"):
        homogenised(obs, breaks=pd.DataFrame({"a": [1]}))
    with pytest.raises(GeosphError, match="mast"):
        geosph.cross_validate(obs, u="tas", v="tas", history=True, breaks=True)
    with pytest.raises(GeosphError, match="breaks=True"):
        _ = geosph.fit(obs.isel(time=0), "tas").breaks


def with_many_breaks(obs, seed):
    rng = np.random.default_rng([1, seed])
    steps = (rng.random(obs.tas.shape) < 1 / 150) * rng.normal(-0.25, 0.8, obs.tas.shape)
    return obs.assign(tas=obs.tas + steps.cumsum(axis=0))


def test_a_trend_of_raw_stations_with_steps_says_so():
    obs = network(months(30))
    geosph.fit(obs.assign(tas=obs.tas + 0.01 * obs.lat * obs.time.dt.year), "tas", history=True).trend()
    with pytest.warns(GeosphWarning, match="clear step.*breaks=True"):
        geosph.fit(with_many_breaks(obs, 0), "tas", history=True, outliers="keep").trend()


@pytest.mark.no_cover
def test_the_doubt_about_the_steps_makes_decades_cover():
    scores = []
    for seed in range(3):
        obs, lat, lon, truth = network(months(40), seed=seed, extra=30)
        fitted = homogenised(with_many_breaks(obs, seed)).compute()
        found = fitted.anomalies().resample(time="120MS").mean().at(lat=lat, lon=lon, uncertainty=True)
        scores.append((found.tas - (truth - truth.mean(axis=0)).reshape(4, 120, -1).mean(axis=1)) / found.tas_std)
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert 0.5 < rms(np.array(scores)) < 1.3


def test_the_command_line_writes_the_breaks(planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planted[0].to_netcdf("obs.nc")
    pd.DataFrame({"station": ["s5"], "time": ["2000-09-01"]}).to_csv("known.csv", index=False)
    for line in (
        "fit obs.nc --history --known-breaks known.csv --break-list breaks.csv --adjusted adjusted.nc --save fit.nc",
        "grid fit.nc --adjusted adjusted.csv",
        "plot fit.nc --kind breaks --station s3 --output s3.png",
    ):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert pd.read_csv("breaks.csv").iloc[-1, :2].tolist() == ["s5", "2000-09-01"]
    with xr.open_dataset("adjusted.nc") as written:
        assert_allclose(pd.read_csv("adjusted.csv")["adjusted"], written.adjusted.values.ravel())
    result = CliRunner().invoke(main, ["fit", "obs.nc", "--breaks", "--break-list", "other.csv"])
    assert (result.exit_code, "--history" in result.output) == (1, True)


def test_a_large_step_is_dated_to_its_slice():
    obs = network(months(6))
    fitted = homogenised(obs.assign(tas=obs.tas + 6 * from_on(obs, "s4", "1994-03")))
    assert fitted.breaks[["station", "time"]].values.tolist() == [["s4", pd.Timestamp("1994-03")]]
    shift = (fitted.stations.adjusted - fitted.stations.observed).sel(station="s4", time=slice("1994-02", "1994-03"))
    assert_allclose(shift, [6, 0], atol=0.4)


@pytest.mark.parametrize("freq", ["MS", "10D"])
def test_reports_whose_weights_call_them_noisy_make_no_breaks(freq):
    rng = np.random.default_rng(0)
    obs = network(pd.date_range("1991", "2002-12-31", freq=freq))
    along = np.linspace(0, 1, obs.sizes["time"])[:, None]
    is_noisy = (abs(along - rng.uniform(0.2, 0.8, 24)) < 0.08) & (np.arange(24) % 2 == 0)
    obs["tas"] = obs.tas + is_noisy * rng.normal(0, 3, is_noisy.shape) + 1.5 * from_on(obs, "s5", "1996")
    obs["weight"] = obs.tas.dims, np.where(is_noisy, 3.0, 0.25) ** -2
    assert homogenised(obs, weights="weight").breaks["station"].tolist() == ["s5"]


def test_the_doubt_about_breaks_is_in_the_error_of_an_area_mean(planted):
    """Members draw that doubt themselves. Between the ends of the record it is much of a mean's error."""
    fitted = planted[2]
    field = fitted._field
    steps = field.fit.terms[-1]
    without = fitted._with(replace(field, model=field.fit.only(lambda term: term is not steps)))
    steps_alone = fitted._with(replace(field, model=field.fit.only(lambda term: term is steps)))
    box = (8, 8.5, 47, 47.5)
    errors = [
        whole.isel(time=[0]).area_mean(region=box, uncertainty=True).tas_std.item() for whole in (fitted, without)
    ]
    drawn = (
        steps_alone.isel(time=[0]).sample(300, seed=0).at(lat=[47.1, 47.1, 47.4, 47.4], lon=[8.1, 8.4, 8.1, 8.4]).tas
    )
    assert np.sqrt(errors[0] ** 2 - errors[1] ** 2) == pytest.approx(float(drawn.mean("point").std()), rel=0.35)


@pytest.mark.parametrize("pattern", ["gradient", "one town"])
def test_a_real_difference_of_trends_is_left_alone(pattern):
    obs = network(months(50), stations=16, noise=0.15)
    by_station = 0.1 * (obs.lat - 48) if pattern == "gradient" else 0.2 * (obs.station == "s3")
    obs["tas"] = obs.tas + by_station * (obs.time.dt.year + obs.time.dt.month / 12 - 1991) / 10
    assert homogenised(obs).breaks.empty


@pytest.mark.parametrize(("memory", "years"), [(0.8, 20), (0.9, 10), (0.93, 30)])
def test_weather_that_lasts_is_no_step_and_hides_no_large_one(memory, years):
    obs = network(months(years), noise=0.4)
    obs["tas"] = obs.tas.copy(data=lfilter([(1 - memory**2) ** 0.5], [1, -memory], obs.tas, axis=0))
    obs["tas"] = obs.tas + 4 * from_on(obs, "s5", "1996-06")
    assert homogenised(obs).breaks["station"].tolist() == ["s5"]


@pytest.mark.parametrize(("size", "date"), [(273.15, "1995"), (-1000, "1993-05"), (32, "1997-09")])
def test_one_very_large_step_leaves_the_other_errors_as_they_are(size, date):
    clean = network(months(8), stations=16)
    fitted = homogenised(clean.assign(tas=clean.tas + size * from_on(clean, "s2", date)))
    assert fitted.breaks["size"].tolist() == pytest.approx([size], abs=0.25)
    assert fitted.breaks["size_std"].item() < 0.2
    places = {"lat": clean.lat.values[3:], "lon": clean.lon.values[3:], "uncertainty": True}
    expected = geosph.fit(clean, "tas", history=True).at(**places).tas_std
    assert rms(fitted.at(**places).tas_std) == pytest.approx(rms(expected), rel=0.1)


def test_a_line_that_might_be_steps_is_in_the_error_of_the_trend():
    obs = network(months(30), stations=16, noise=0.3)
    obs["tas"] = obs.tas + (obs.station == "s3") * 0.6 * xr.DataArray(np.linspace(0, 1, 360), dims="time")
    place = {"lat": obs.lat.values[3], "lon": obs.lon.values[3], "uncertainty": True}
    fitted = homogenised(obs)
    assert fitted.breaks.empty
    doubt = fitted._field.fit.terms[-1].doubt.values
    assert np.sqrt((doubt**2).mean(axis=(1, 2))).argmax() == 3
    assert fitted.trend().at(**place).tas_std > geosph.fit(obs, "tas", history=True).trend().at(**place).tas_std
