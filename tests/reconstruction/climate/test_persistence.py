"""Errors of whatever is averaged over time, by their coverage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import covered, dated, rms, scattered, xyz

import geosph
from geosph.core.persistence import Timeline, learn_shares, root, root_width

MONTHS = 180
LAT, LON = scattered(70)
PLACES = dict(zip(("lat", "lon"), scattered(150, 1), strict=True))


def remembering(memory, seed, slices=MONTHS):
    """A field of unit variance whose correlation from one slice to the next is `memory`."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(400, 3)) / np.sqrt(rng.chisquare(3, (400, 1)) / 3) * 3
    phases, sizes = rng.uniform(0, 2 * np.pi, (400, 1)), rng.normal(size=(slices, 400))
    for t in range(1, slices):
        sizes[t] = memory * sizes[t - 1] + np.sqrt(1 - memory**2) * sizes[t]
    return lambda lat, lon: sizes @ np.cos(waves @ np.array(xyz(lat, lon)) + phases) / np.sqrt(200)


def by_years(values, years=1):
    return values.reshape(-1, 12 * years, values.shape[-1]).mean(axis=1)


def less_monthly(values):
    return values - np.tile(values.reshape(-1, 12, values.shape[-1]).mean(axis=0), (len(values) // 12, 1))


# The field's memory, the size of what never changes in it, and whether the fit has a history.
@pytest.fixture(scope="module", params=[(0, 0, False), (0.9, 0, False), (0.6, 3, False), (0.8, 3, True)], ids=str)
def world(request):
    memory, lasting, history = request.param
    weather, climate, rng = remembering(memory, 0), remembering(1, 1), np.random.default_rng(2)

    def truth(lat, lon):
        return weather(lat, lon) + lasting * climate(lat, lon)

    reports = truth(LAT, LON) + rng.normal(0, 0.15, (MONTHS, 70)) + rng.normal(0, lasting / 5, 70)
    return geosph.fit(dated(LAT, LON, reports), "tas", history=history).compute(), truth(**PLACES)


def assert_honest(found, truth):
    assert covered(found, truth) > 0.88
    assert 0.75 < rms(found.tas_std) / rms(found.tas - truth) < 1.6


def test_yearly_means_of_the_field_and_of_its_anomalies(world):
    fitted, truth = world
    for field, values in ((fitted, truth), (fitted.anomalies(), less_monthly(truth))):
        assert_honest(field.at(**PLACES, uncertainty=True), values)
        assert_honest(field.resample(time="YS").mean().at(**PLACES, uncertainty=True), by_years(values))


def test_a_climatology(world):
    fitted, truth = world
    assert_honest(fitted.climatology().at(**PLACES, uncertainty=True), truth.reshape(-1, 12, 150).mean(axis=0))


def test_members_persist_as_the_errors_do(world):
    means = world[0].isel(time=slice(60, 84)).resample(time="YS").mean()
    drawn = means.sample(8, seed=0).at(**PLACES).tas
    assert_allclose(rms(drawn.std("member", ddof=1)), rms(means.at(**PLACES, uncertainty=True).tas_std), rtol=0.2)


def test_neither_chunks_nor_a_selection_nor_a_file_change_a_member(tmp_path):
    obs = dated(LAT, LON, remembering(0.9, 0, 30)(LAT, LON))
    whole = geosph.fit(obs, "tas")
    expected = whole.sample(2, seed=3).at(**PLACES).tas.isel(time=[17, 4])
    part = geosph.fit(obs.chunk(time=4), "tas").isel(time=[17, 4])
    part.save(tmp_path / "part.nc")
    for fitted in (part, part.compute(), geosph.load_reconstruction(tmp_path / "part.nc")):
        assert_allclose(fitted.sample(2, seed=3).at(**PLACES).tas, expected, atol=1e-5)


def test_with_no_fixed_stations_a_mean_is_as_unsure_as_its_slices():
    lat, lon = (np.reshape(own, (12, 40)) for own in scattered(480))
    obs = dated(lat[0], lon[0], np.sin(np.radians(lat)) + np.random.default_rng(0).normal(0, 0.2, lat.shape))
    fitted = geosph.fit(obs.assign_coords(lat=(obs.tas.dims, lat), lon=(obs.tas.dims, lon)), "tas").compute()
    with pytest.warns(geosph.GeosphWarning, match="how errors persist"):
        year = fitted.resample(time="YS").mean().at(**PLACES, uncertainty=True)
    assert_allclose(rms(year.tas_std), rms(fitted.at(**PLACES, uncertainty=True).tas_std), rtol=0.02)


@pytest.mark.parametrize(("slices", "memory"), [(200, 0), (200, 0.8), (3000, 0.5), (3000, 0.97)])
def test_the_learned_correlation_is_that_of_an_autoregression(slices, memory):
    series = np.random.default_rng(0).normal(size=(slices, 150))
    for t in range(1, slices):
        series[t] = memory * series[t - 1] + np.sqrt(1 - memory**2) * series[t]
    series[np.random.default_rng(1).random(series.shape) < 0.2] = np.nan
    timeline = Timeline(np.arange(slices), np.ones((slices, 1)))
    numbers, weights = timeline.mixture(np.arange(slices), learn_shares(series, timeline, 0)[None])
    factor = root(numbers, weights, root_width(numbers))[:, 0]
    for length in (1, 10, 100):
        of_means = (factor.reshape(-1, length, factor.shape[1]).mean(axis=1) ** 2).sum(axis=1).mean()
        assert_allclose(of_means, (memory ** abs(np.subtract.outer(*[np.arange(length)] * 2))).mean(), rtol=0.25)
