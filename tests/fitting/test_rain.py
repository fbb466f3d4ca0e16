"""The censored field, beside a sampled posterior and worlds whose truth is known."""

import numpy as np
import pytest
import xarray as xr
from dense import Prior
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri
from support import dated, region, rms, weather

import geosph
from geosph.core.covariance.kinds import kernel_for
from geosph.core.network import Network
from geosph.core.systems.censored import propagate

BOX = (0, 8, 45, 50)
LAT, LON = region(260, box=BOX)
WITHHELD = {"lat": LAT[80:], "lon": LON[80:]}


def showers(slices, seed=0):
    """At all 260 places. About 40% are wet."""
    latent = weather(slices, 0.02, seed)(LAT, LON) + np.random.default_rng(seed).normal(0, 0.25, (slices, len(LAT)))
    return (8 * np.maximum(latent - 0.2, 0) ** 1.5).round(1)


def gauges(values, freq="D", name="precip"):
    obs = dated(LAT[:80], LON[:80], values[:, :80], freq, name)
    obs[name].attrs["units"] = "mm"
    return obs


def fit(obs, name="precip", bounds=(0, None), **options):
    return geosph.fit(obs, name, bounds=bounds, **options).compute()


def on_a_grid(function, obs):
    lat, lon = np.arange(40, 60.1, 0.1), np.arange(-5, 25.1, 0.1)
    cells = function(*(axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij")))
    coords = {"time": obs.time, "lat": lat, "lon": lon}
    return xr.DataArray(cells.reshape(-1, len(lat), len(lon)), coords, attrs={"units": "mm"})


@pytest.fixture(scope="module")
def world():
    truth = showers(30)
    return fit(gauges(truth)), truth[:, 80:]


def test_the_stand_ins_give_the_sampled_posterior():
    rng, (lat, lon) = np.random.default_rng(0), region(40, box=(0, 4, 46, 49))
    covariance = Prior(0, 60, 2.5).in_space((lat, lon), (lat, lon)) + 0.1 * np.eye(40)
    latent = np.linalg.cholesky(covariance) @ rng.normal(size=40)
    limit = np.quantile(latent, 0.6)
    is_dry = latent < limit
    kernel = kernel_for(geosph.Smoothing(penalty=0.1, kappa=60, nu=2.5, closed_form=True, degree=60), 60)
    features = kernel.station_features(Network.at(lat, lon))
    found = propagate(kernel, features, np.full(40, 0.1), np.maximum(latent, limit), -1 * is_dry)

    # Gibbs's sampler, in many chains at once, with a constant that is as good as free.
    precision = np.linalg.inv(found.variance * (covariance + 1e4))
    chains = np.tile(np.where(is_dry, limit - 1, latent), (1000, 1))
    for _ in range(150):
        for i in np.flatnonzero(is_dry):
            mean, deviation = chains[:, i] - chains @ precision[i] / precision[i, i], precision[i, i] ** -0.5
            chains[:, i] = mean + deviation * ndtri(rng.random(1000) * ndtr((limit - mean) / deviation))
    spread = chains[:, is_dry].std(axis=0)
    assert abs((found.likely - chains.mean(axis=0))[is_dry] / spread).max() < 0.2
    noise = np.diag(found.added_noise)
    posterior = noise - noise @ np.linalg.inv(covariance + 1e4 + noise) @ noise
    assert_allclose(np.sqrt(found.variance * posterior.diagonal())[is_dry], spread, rtol=0.15)
    assert 0.5 < found.variance < 2


def test_the_field_keeps_the_total_and_its_median_is_dry_where_it_is_dry(world):
    fitted, truth = world
    assert_allclose(fitted.at(**WITHHELD).precip.sum(), truth.sum(), rtol=0.05)
    median = fitted.at(**WITHHELD, statistic="median").precip
    assert_array_equal(median == 0, fitted.exceedance(0).at(**WITHHELD).precip <= 0.5)
    assert_allclose((median == 0).mean(), (truth == 0).mean(), atol=0.04)
    assert median.long_name.startswith("median of")


def test_chances_and_quantiles_hold_at_other_gauges(world):
    fitted, truth = world
    for threshold in (0, 5):
        chance = fitted.exceedance(threshold).at(**WITHHELD).precip.values
        for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)):
            chosen = (chance >= low) & (chance <= high)
            assert_allclose((truth > threshold)[chosen].mean(), chance[chosen].mean(), atol=0.06)
    high = fitted.at(**WITHHELD, statistic=0.9).precip.values
    assert_allclose((truth > high)[high > 0].mean(), 0.1, atol=0.025)


def test_members_have_the_distribution_of_all_other_results(world):
    one = world[0].isel(time=[3])
    members = one.sample(400, seed=0).at(**WITHHELD).precip
    field = one.at(**WITHHELD, uncertainty=True)
    assert_allclose(members.mean(), field.precip.mean(), rtol=0.04)
    assert_allclose(rms(members.std("member")), rms(field.precip_std), rtol=0.06)
    assert rms((members > 2).mean("member") - one.exceedance(2).at(**WITHHELD).precip) < 0.03
    again = one.sample(2, seed=0).at(lat=LAT[85:90], lon=LON[85:90]).precip
    assert_allclose(again, members[:2, :, 5:10], atol=1e-6)


def test_members_have_the_wet_days_and_the_maxima_of_gauges(world):
    fitted, truth = world
    members = fitted.sample(3, seed=1).at(**WITHHELD).precip
    assert_allclose((members > 0).mean(), (truth > 0).mean(), rtol=0.06)
    assert_allclose(members.max("time").mean(), truth.max(axis=0).mean(), rtol=0.08)


def test_the_error_of_an_area_mean_is_the_spread_of_its_members(world):
    one, box = world[0].isel(time=3), (2, 5, 46, 48)
    mean = one.area_mean(region=box, uncertainty=True)
    members = one.sample(150, seed=0).to_grid(0.1, region=box).precip.mean(("lat", "lon"))
    assert_allclose(members.mean(), mean.precip, rtol=0.05)
    assert_allclose(members.std(), mean.precip_std, rtol=0.25)


OPTIONS = {
    "plain": lambda obs: {},
    "history": lambda obs: {"history": True},
    "time scale": lambda obs: {"time_scale": "2D"},
    "covariate": lambda obs: {"covariates": ["north"]},
    "wet background": lambda obs: {"background": on_a_grid(lambda lat, lon: np.full((24, len(lat)), 2.0), obs)},
}


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize("option", OPTIONS)
def test_exact_gauges_are_matched_and_a_dry_slice_is_dry(option):
    values = showers(24, seed=1)
    values[5] = 0
    obs = gauges(values).assign(north=("station", np.sin(3 * LAT[:80])))
    fitted = fit(obs, exact=["s0", "s1", "s2"], **OPTIONS[option](obs))

    def at(field, which, **more):
        covariates = {"covariates": {"north": np.sin(3 * LAT[which])}} if option == "covariate" else {}
        return field.at(lat=LAT[which], lon=LON[which], **covariates, **more).precip.values

    exact, others = slice(3), slice(80, None)
    assert_allclose(at(fitted, exact), values[:, :3], rtol=1e-4)
    assert_allclose(fitted.stations.fitted[:, :3], values[:, :3], rtol=1e-6)
    some = fitted.isel(time=[5, 6]).sample(2, seed=0)
    assert_allclose(at(some, exact), np.tile(values[5:7, :3], (2, 1, 1)), rtol=1e-4)
    assert not at(fitted, others)[5].any()
    assert not at(some, others)[:, 0].any()
    assert not at(fitted.exceedance(0), others)[5].any()
    assert_allclose(at(fitted, others).sum(), values[:, 80:].sum(), rtol=0.08)


def test_radar_and_gauges_are_better_than_either_and_far_away_the_radar_stays():
    latent, bias = weather(6, 0.006, seed=3), weather(6, 0.03, seed=4)

    def rain(lat, lon):
        return 5 * np.maximum(latent(lat, lon) - 0.4, 0) ** 1.5

    def radar(lat, lon):
        return 0.6 * np.exp(0.3 * bias(lat, lon)) * rain(lat, lon)

    obs = gauges(rain(LAT, LON).round(1), "h")
    merged = fit(obs, background=on_a_grid(radar, obs))
    errors = [rms(field - rain(**WITHHELD)) for field in (fit(obs).at(**WITHHELD).precip, radar(**WITHHELD))]
    assert rms(merged.at(**WITHHELD).precip - rain(**WITHHELD)) < 0.7 * min(errors)
    far = {"lat": LAT + 9, "lon": LON + 16}
    there = merged.at(**far).precip.values
    assert_allclose(there.sum(), radar(**far).sum(), rtol=0.15)
    assert there[radar(**far) == 0].mean() < 0.05


@pytest.mark.parametrize("bounds", [(2, None), (0, 8), (None, 3)], ids=["detection limit", "cloud", "ceiling"])
def test_any_bound_that_reports_lie_on(bounds):
    values = (3 + 4 * weather(10, 0.02)(LAT, LON)).clip(*bounds).round(1)
    fitted = fit(gauges(values, name="v"), "v", bounds)
    members = fitted.sample(4, seed=0).at(**WITHHELD).v
    assert_allclose(np.isin(members, bounds).mean(), np.isin(values[:, 80:], bounds).mean(), atol=0.04)
    assert_allclose(fitted.at(**WITHHELD).v.mean(), values[:, 80:].mean(), atol=0.1)


@pytest.mark.parametrize("options", [{"bounds": None}, {"transform": "sqrt"}, {"smoothing": 0, "degree": 0}], ids=str)
def test_other_options_keep_their_meaning(options):
    assert "censored" not in repr(fit(gauges(showers(2)), **options))


def test_a_saved_fit_and_its_members_are_the_same(world, tmp_path):
    for field in (world[0].isel(time=[1, 2]), world[0].isel(time=[1, 2]).sample(2, seed=0)):
        field.save(tmp_path / "rain.nc")
        with_file = geosph.load_reconstruction(tmp_path / "rain.nc").compute()
        assert_allclose(with_file.at(**WITHHELD).precip, field.at(**WITHHELD).precip, rtol=1e-9)


def test_a_median_or_a_quantile_of_a_sum_is_not_passed_off(world):
    weeks = world[0].resample(time="7D").sum()
    with pytest.raises(geosph.GeosphError, match="Draw members"):
        weeks.at(lat=47, lon=4, statistic=0.9)
    with pytest.warns(geosph.GeosphWarning, match="this is the mean"):
        assert weeks.at(lat=47, lon=4, statistic="median").equals(weeks.at(lat=47, lon=4))


def test_the_gradient_and_the_harmonics_are_those_of_the_field(world):
    one = world[0].isel(time=3)
    places = {"lat": LAT[80:100], "lon": LON[80:100]}
    north, south = (one.at(lat=places["lat"] + step, lon=places["lon"]).precip for step in (0.01, -0.01))
    by_hand = (north - south) / (0.02 * 111_195)
    assert rms(one.gradient(**places).precip_northward - by_hand) < 0.05 * rms(by_hand)
    assert_allclose(one.truncate(0).at(lat=0, lon=0).precip, one.global_mean(), rtol=0.01)


@pytest.mark.parametrize("method", ["leave-one-out", "folds"])
def test_validation_gives_the_error_at_other_gauges(world, method):
    fitted, truth = world
    scores = geosph.cross_validate(gauges(showers(30)), "precip", bounds=(0, None), method=method, max_slices=15)
    assert_allclose(scores.rmse, rms(fitted.at(**WITHHELD).precip - truth), rtol=0.2)
    assert abs(scores.bias) < 0.06 * truth.mean()
    assert 0.94 < scores.coverage < 0.995


def test_a_gap_is_filled_with_the_mean_and_chunks_change_nothing():
    values = showers(30)
    is_gap = np.random.default_rng(0).random((30, 80)) < 0.3
    obs = gauges(np.where(is_gap, np.nan, values[:, :80]))
    filled = fit(obs).stations.filled.values
    assert_allclose(filled[is_gap].sum(), values[:, :80][is_gap].sum(), rtol=0.08)
    assert_allclose(fit(obs.chunk(time=7)).stations.filled, filled, atol=1e-5)
