"""A covariance that is learned from complete fields."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from dense import Prior
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph
from geosph.cli import main
from geosph.fitting.sample.reducing import Fields, reduce

NORTH, EAST = np.arange(30.0, 61, 1.5), np.arange(-20.0, 41, 1.5)
CELLS = [axis.ravel() for axis in np.meshgrid(NORTH, EAST, indexing="ij")]
LAT, LON = region(125, box=(-18, 38, 32, 58))
WITHHELD = {"lat": LAT[25:], "lon": LON[25:]}


def climate(count, seed=0, shapes=weather(5, 0.08, seed=9)):  # noqa: B008
    """A function from places to so many fields. Five patterns, too fine for 25 stations, hold most of the variance."""
    sizes, rest = np.random.default_rng(seed).normal(size=(count, 5)), weather(count, 0.2, seed)
    return lambda lat, lon: sizes @ shapes(lat, lon) + 0.3 * rest(lat, lon)


def gridded(function, **coords):
    values = function(*CELLS).reshape(*map(len, coords.values()), len(NORTH), len(EAST))
    return xr.DataArray(values, coords | {"lat": NORTH, "lon": EAST}, name="tas", attrs={"units": "degC"})


def reports(truth, freq="YS"):
    return dated(LAT[:25], LON[:25], truth[:, :25] + np.random.default_rng(0).normal(0, 0.1, truth[:, :25].shape), freq)


SAMPLE, TRUTH = gridded(climate(40, seed=1), sample=np.arange(40)), climate(12)(LAT, LON)
OBS = reports(TRUTH)


def error(fitted, truth=TRUTH):
    return rms(fitted.at(**WITHHELD).tas - truth[:, 25:])


@pytest.fixture(scope="module")
def fits():
    return [geosph.fit(OBS, "tas", exact=["s0"], **options).compute() for options in ({}, {"covariance": SAMPLE})]


def test_patterns_beat_distance_and_their_errors_hold(fits):
    plain, learned = fits
    assert error(learned) < 0.25 * error(plain)
    found = learned.at(**WITHHELD, uncertainty=True)
    assert 0.88 < (abs(found.tas - TRUTH[:, 25:]) < 1.96 * found.tas_std).mean() <= 1
    assert_allclose(learned.at(lat=LAT[0], lon=LON[0]).tas.squeeze(), OBS.tas[:, 0], atol=1e-8)
    assert float(repr(learned).split("explain ")[1].split("%")[0]) > 90


def test_values_errors_means_and_members_are_those_of_the_dense_posterior(fits):
    """The stations lie on cells, and the sample is so small that all of its patterns are kept."""
    sample = gridded(weather(7, 0.1, seed=3), sample=np.arange(7)) * (1 + np.sin(np.radians(3 * SAMPLE.lon)) / 2)
    cells = np.r_[0, len(CELLS[0]) - 1, np.random.default_rng(0).permutation(np.arange(1, len(CELLS[0]) - 1))[:60]]
    places = CELLS[0][cells], CELLS[1][cells]
    obs = dated(places[0][:30], places[1][:30], climate(1)(*places)[:, :30])
    settings = {"penalty": 0.1, "kappa": 8.0, "nu": 2.5, "sample_patterns": 3.0, "sample_spread": 2.0, "optimism": 1.0}
    smoothing = replace(fits[1].smoothing, **settings, zonal=0, terrain=0, sample_mean=0, sample_gaps=0)
    fitted = geosph.fit(obs, "tas", covariance=sample, smoothing=smoothing, outliers="keep").compute()

    fields = sample.values.reshape(7, -1)
    of_sample = np.cov(fields[:, cells].T) / np.average(
        fields.var(axis=0, ddof=1), weights=np.cos(np.radians(CELLS[0]))
    )
    spread = np.sqrt(of_sample.diagonal())
    prior = 3 * of_sample + Prior(0, 8, 2.5).in_space(places, places) * (1 + 2 * np.outer(spread, spread))
    inverse = np.linalg.inv(np.block([[prior[:30, :30] + 0.1 * np.eye(30), np.ones((30, 1))], [np.ones(30), 0]]))
    right = np.c_[prior[30:, :30], np.ones(32)]
    posterior = (prior[30:, 30:] - right @ inverse @ right.T) * fitted.diagnostics.noise_std.item() ** 2 / 0.1

    others = {"lat": places[0][30:], "lon": places[1][30:]}
    found = fitted.at(**others, uncertainty=True).squeeze()
    assert_allclose(found.tas, right @ inverse[:, :30] @ obs.tas.values[0], atol=2e-3)
    assert_allclose(found.tas_std, np.sqrt(posterior.diagonal()), rtol=2e-3)
    members = fitted.sample(400, seed=0).at(**others).tas.squeeze().values
    assert rms(np.cov(members.T) - posterior) < 0.08 * posterior.diagonal().mean()
    box = (0, 20, 40, 50)
    of_members = fitted.sample(200, seed=1).to_grid(1.0, region=box).tas.mean(("lat", "lon"))
    assert_allclose(fitted.area_mean(region=box, uncertainty=True).tas_std, of_members.std(), rtol=0.15)


def test_a_useless_sample_says_so_and_costs_nothing(fits):
    noise = SAMPLE.copy(data=np.random.default_rng(0).normal(size=SAMPLE.shape))
    with pytest.warns(geosph.GeosphWarning, match="of no use"):
        assert error(geosph.fit(OBS, "tas", exact=["s0"], covariance=noise)) < 1.03 * error(fits[0])


def test_absolute_fields_in_other_units_on_another_grid_and_lazy(fits):
    mean = weather(1, 0.1, seed=7)
    sample = (SAMPLE + 5 * gridded(mean) + 280).assign_attrs(units="K").rename("t2m")
    mesh = sample.stack(cell=("lat", "lon")).reset_index("cell").chunk(sample=7)
    truth = TRUTH + 5 * mean(LAT, LON) + 7
    assert error(geosph.fit(reports(truth), "tas", covariance=mesh), truth) < 1.4 * error(fits[1])


def test_where_the_sample_has_no_values_the_field_goes_on_without_a_seam():
    fitted = geosph.fit(OBS, "tas", covariance=SAMPLE.where(SAMPLE.lon < 20)).isel(time=0)
    along = fitted.at(lat=np.full(2000, 45.2), lon=np.linspace(-30, 50, 2000), uncertainty=True)
    for values in (along.tas.values, along.tas_std.values):
        assert abs(np.diff(values)).max() < 0.03 * np.ptp(values)


@pytest.mark.parametrize("edge", [10, 30], ids=["stations beyond it", "none"])
def test_and_its_errors_hold_there(edge):
    obs = OBS if edge == 10 else OBS.isel(station=(OBS.lon < edge).values)
    is_beyond = LON[25:] > edge + 4
    found = geosph.fit(obs, "tas", covariance=SAMPLE.where(SAMPLE.lon < edge)).at(**WITHHELD, uncertainty=True)
    assert 0.6 < rms(((found.tas - TRUTH[:, 25:]) / found.tas_std)[:, is_beyond]) < 1.7


def test_a_slice_learns_from_its_own_season_and_the_cycle_is_taken_out():
    def by_season(count, seed):
        winter, summer = climate(count, seed), climate(count, seed, weather(5, 0.08, seed=10))
        is_winter = (np.arange(count)[:, None] + 3) % 12 < 6
        return lambda lat, lon: np.where(is_winter, winter(lat, lon), summer(lat, lon))

    times, truth = xr.date_range("1951", periods=240, freq="MS"), by_season(12, 0)(LAT, LON)
    anomalies = gridded(by_season(240, 1), time=times)
    cycle = 20 * np.cos(anomalies.time.dt.month * np.pi / 6) * gridded(weather(1, 0.1, seed=8))
    seasonal = geosph.fit(reports(truth, "MS"), "tas", covariance=anomalies + cycle)
    pooled = geosph.fit(reports(truth, "MS"), "tas", covariance=anomalies.drop_vars("time").rename(time="sample"))
    assert "by season" in repr(seasonal)
    assert error(seasonal, truth) < error(pooled, truth)
    assert_allclose(seasonal.isel(time=[7, 1]).at(**WITHHELD).tas, seasonal.at(**WITHHELD).tas[[7, 1]], atol=1e-9)


def test_an_ensemble_gives_each_slice_the_covariance_of_its_time(tmp_path):
    days = [climate(21, day, weather(5, 0.08, seed=20 + day)) for day in range(4)]
    truth = np.array([day(LAT, LON)[20] for day in days])
    obs = reports(truth, "D")
    members = gridded(lambda *cells: np.array([day(*cells)[:20] for day in days]), time=obs.time, number=np.arange(20))
    members = members.isel(time=slice(None, None, -1))
    fitted = geosph.fit(obs, "tas", covariance=members, background=members.mean("number")).compute()
    assert error(fitted, truth) < 0.3 * error(geosph.fit(obs, "tas", background=members.mean("number")), truth)
    scores = geosph.cross_validate(obs, "tas", covariance=members, method="folds")
    assert scores.rmse < 3 * error(fitted, truth)
    fitted.save(tmp_path / "fit.nc")
    assert geosph.load_reconstruction(tmp_path / "fit.nc").at(**WITHHELD).tas.equals(fitted.at(**WITHHELD).tas)
    with pytest.raises(geosph.GeosphError, match="Pass covariance= with fields for them"):
        geosph.fit(obs.assign_coords(time=obs.time + np.timedelta64(9, "D")), "tas", smoothing=fitted.smoothing)


def test_a_fit_keeps_its_patterns_once_and_hands_them_on(fits, tmp_path):
    learned = fits[1]
    learned.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < SAMPLE.nbytes
    again = geosph.fit(OBS, "tas", exact=["s0"], smoothing=geosph.load_reconstruction(tmp_path / "fit.nc").smoothing)
    assert_allclose(again.at(**WITHHELD).tas, learned.at(**WITHHELD).tas, atol=1e-9)
    OBS.to_netcdf(tmp_path / "obs.nc")
    SAMPLE.to_netcdf(tmp_path / "sample.nc")
    words = ["fit", f"{tmp_path}/obs.nc", "--covariance", f"{tmp_path}/sample.nc", "--save", f"{tmp_path}/cli.nc"]
    assert CliRunner().invoke(main, words).exit_code == 0
    assert error(geosph.load_reconstruction(tmp_path / "cli.nc")) < 1.1 * error(learned)


def test_many_fields_are_reduced_as_by_their_singular_values():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 200)) * 0.9 ** np.arange(200) @ rng.normal(size=(200, 30_000))
    found = reduce(Fields(values.__getitem__, 300, 30_000, np.ones((300, 1))), np.ones(30_000))
    assert len(found.basis) < 40
    assert rms(found.basis[:, :50].T @ found.basis[:, :50] - np.cov(values[:, :50].T)) < 0.01 * values.var()
    assert_allclose(found.variance, values.var(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariance": SAMPLE[:4]}, "has 4 fields"),
        ({"covariance": SAMPLE[0]}, "single field"),
        ({"covariance": SAMPLE.assign_coords(lon=EAST + 150)}, "covers none of the stations"),
        ({"covariance": SAMPLE * np.nan}, "has no values"),
        ({"covariance": SAMPLE.assign_attrs(units="hPa")}, "cannot be converted"),
        ({"covariance": SAMPLE.rename(sample="a").expand_dims(b=6)}, "call that dimension 'sample'"),
        ({"covariance": SAMPLE, "degree": 20}, "no degree"),
        ({"covariance": SAMPLE, "smoothing": 0.1}, "has to be tuned"),
        ({"covariance": SAMPLE, "time_scale": "auto"}, "not for how long"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(geosph.GeosphError, match=words):
        geosph.fit(OBS, "tas", **options)


def test_a_sample_is_converted_before_it_is_transformed():
    obs = OBS.assign(tas=(OBS.tas + 15).assign_attrs(units="degC"))
    own, other = (
        geosph.fit(obs, "tas", transform="sqrt", covariance=fields).at(**WITHHELD).tas
        for fields in ((SAMPLE + 15).assign_attrs(units="degC"), (SAMPLE + 288.15).assign_attrs(units="K"))
    )
    assert_allclose(other, own, atol=1e-3)
