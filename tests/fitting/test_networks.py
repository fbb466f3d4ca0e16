"""Stated errors, networks that disagree, and stations that are unlike the rest."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from dense import Prior
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph
from geosph.cli import main
from geosph.core.instruments.offsets import LastingOffsets
from geosph.reconstruction.fields.fitted import Fitted

LAT, LON = region(220, box=(0, 10, 44, 50))
WITHHELD = {"lat": LAT[120:], "lon": LON[120:]}
IS_CHEAP = np.arange(120) % 4 > 0
SOURCE = np.where(IS_CHEAP, "sensor", "official")
NETWORKS = geosph.Networks("source", reference="official")


def world(slices=12, offset=1.5, slice_std=0.4, freq="YS", seed=0):
    """The reports, the truth at other places, and the sensors' offset in each slice."""
    rng, truth = np.random.default_rng(seed), 10 + weather(slices, 0.03, seed)(LAT, LON)
    offsets = offset + slice_std * rng.normal(size=(slices, 1))
    values = truth[:, :120] + IS_CHEAP * offsets + rng.normal(0, np.where(IS_CHEAP, 0.5, 0.15), (slices, 120))
    return dated(LAT[:120], LON[:120], values, freq, source=SOURCE), truth[:, 120:], offsets[:, 0]


@pytest.fixture(scope="module")
def mixed():
    obs, truth, offsets = world()
    return geosph.fit(obs, "tas", networks=NETWORKS).compute(), obs, truth, offsets


def test_offsets_and_noise_are_recovered(mixed):
    fitted, _, truth, offsets = mixed
    table = fitted.networks
    assert table.index.tolist() == ["official", "sensor"]
    assert table["count"].tolist() == [360, 1080]
    assert_allclose(table.offset, [0, offsets.mean()], atol=0.05)
    assert_allclose(table.offset_std, [0, offsets.std(ddof=1) / 12**0.5], rtol=0.15)
    assert_allclose(table.noise_std, [0.15, 0.5], atol=0.05)
    assert_allclose(fitted.stations.offset.sel(station="s1"), offsets, atol=0.2)
    assert abs((fitted.at(**WITHHELD).tas - truth).mean()) < 0.03


def test_stated_errors_are_as_good_as_the_true_weights_and_better_than_their_own():
    rng, truth = np.random.default_rng(0), weather(8, 0.03)(LAT, LON)
    stated = np.exp(rng.uniform(np.log(0.01), 0, (8, 120)))
    obs = dated(LAT[:120], LON[:120], truth[:, :120] + rng.normal(0, np.hypot(stated, 0.2)))
    obs["millikelvin"] = ("time", "station"), 1000 * stated, {"units": "mK"}

    def error(reports=obs, back=lambda values: values, **options):
        return rms(back(geosph.fit(reports, "tas", **options).at(**WITHHELD).tas) - truth[:, 120:])

    told = error(weights=1 / (stated**2 + 0.2**2))
    assert error(errors="millikelvin") < 1.02 * told
    assert error(weights=1 / stated**2) > 1.1 * told
    skewed = obs.assign(tas=np.exp(obs.tas / 4).drop_attrs())
    assert (
        error(skewed, lambda values: 4 * np.log(values), errors=skewed.tas * stated / 4, transform="log") < 1.02 * told
    )


def test_the_noise_is_no_less_than_stated():
    obs = dated(LAT[:30], LON[:30], weather(3, 0.05)(LAT[:30], LON[:30]))
    assert geosph.fit(obs, "tas").diagnostics.noise_std.max() < 0.1
    assert_allclose(rms(geosph.fit(obs, "tas", errors=0.3).diagnostics.noise_std), 0.3, rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*open or close")
def test_values_and_errors_are_those_of_the_dense_posterior():
    """Buoys replace ships, which state their errors. The dense model takes the variances that were learned."""
    rng, years, stations = np.random.default_rng(2), 12, 40
    lat, lon = region(stations + 8, box=(6, 12, 46, 50))
    places, points = (lat[:stations], lon[:stations]), (lat[stations:], lon[stations:])
    prior, is_ship = Prior(nugget=0.05, kappa=60, nu=2.5), np.arange(stations) % 2 == 1
    stated = rng.uniform(0.1, 0.4, stations)
    field = rng.multivariate_normal(np.zeros(stations), prior.in_space(places, places), years, method="cholesky")
    values = field + is_ship * rng.normal(1, 0.15, (years, 1)) + rng.normal(0, np.hypot(stated, 0.15), field.shape)
    values[:5, ~is_ship] = values[8:, is_ship] = np.nan
    obs = dated(*places, values, "YS", source=np.where(is_ship, "ship", "buoy"), stated=stated)
    smoothing = geosph.Smoothing(penalty=0.09, kappa=60, nu=2.5, closed_form=True, degree=60)
    networks = geosph.Networks("source", reference="buoy")
    fitted = geosph.fit(obs, "tas", errors="stated", networks=networks, smoothing=smoothing, outliers="keep").compute()

    table, seen = fitted.networks, np.isfinite(values).ravel()
    noise = (stated**2 + table.unstated_std.values[1 * is_ship] ** 2) / table.noise_std["buoy"] ** 2 * 0.09
    variances = np.diag(fitted.diagnostics.noise_std.values**2 / 0.09)
    covariance = np.kron(variances, prior.in_space(places, places) + np.diag(noise))
    covariance += table.slice_std["ship"] ** 2 * np.kron(np.eye(years), np.outer(is_ship, is_ship))
    drift = np.c_[np.repeat(np.eye(years), stations, axis=0), np.tile(is_ship, years)][seen]
    inverse = np.linalg.inv(np.block([[covariance[np.ix_(seen, seen)], drift], [drift.T, np.zeros((years + 1,) * 2)]]))
    right = np.c_[
        np.kron(variances, prior.in_space(points, places))[:, seen], np.repeat(np.eye(years, years + 1), 8, 0)
    ]
    mean = right @ inverse[:, : seen.sum()] @ values.ravel()[seen]
    posterior = np.kron(variances, prior.in_space(points, points)) - right @ inverse @ right.T

    found = fitted.at(lat=points[0], lon=points[1], uncertainty=True)
    assert abs((found.tas.values.ravel() - mean) / np.sqrt(posterior.diagonal())).max() < 0.1
    assert_allclose(found.tas_std.values.ravel(), np.sqrt(posterior.diagonal()), rtol=0.05)
    change = np.kron(np.eye(years) - (np.arange(years) >= 8) / 4, np.eye(8))[:8]  # the first year, less the last four
    anomaly = fitted.anomalies(("1999", "2002")).isel(time=0).at(lat=points[0], lon=points[1], uncertainty=True)
    assert_allclose(anomaly.tas_std, np.sqrt((change @ posterior @ change.T).diagonal()), rtol=0.2)


def test_an_offset_that_is_hardly_known_is_in_means_trends_and_members():
    obs, _, _ = world(slices=10, slice_std=0)
    values = obs.tas.values
    values[:5, ~IS_CHEAP] = values[6:, IS_CHEAP] = values[5, np.flatnonzero(~IS_CHEAP)[2:]] = np.nan
    fitted = geosph.fit(obs, "tas", networks=NETWORKS).compute()
    doubt, box = fitted.networks.offset_std["sensor"], (2, 8, 45, 49)
    assert doubt > 0.15
    errors = fitted.area_mean(region=box, uncertainty=True).tas_std
    assert (errors[:5] > doubt).all()
    assert (errors[6:] < doubt / 1.5).all()
    slope = 10 * (np.arange(10) - 4.5) / 82.5
    members = fitted.sample(60, seed=0).at(lat=LAT[120:140], lon=LON[120:140]).tas.mean("point").values
    assert_allclose((members @ slope).std(), -slope[:5].sum() * doubt, rtol=0.25)
    fit = fitted._field.fit
    unaware = fitted._with(Fitted(fit.only(lambda term: term.networks is None)))
    with_it, without = (field.trend().area_mean(region=box, uncertainty=True).tas_std for field in (fitted, unaware))
    assert_allclose((with_it**2 - without**2) ** 0.5, -slope[:5].sum() * doubt, rtol=0.2)


def test_networks_that_never_meet_keep_their_difference_and_say_so():
    obs, _, _ = world(slices=6, offset=0, slice_std=0)
    obs = obs.assign(tas=obs.tas + 3 * IS_CHEAP).assign_coords(lon=obs.lon + 30 * IS_CHEAP)
    with pytest.warns(geosph.GeosphWarning, match="'sensor' never comes near 'official'"):
        fitted = geosph.fit(obs, "tas", networks=NETWORKS)
    found = fitted.at(lat=[47, 47], lon=[5, 35], uncertainty=True).mean("time")
    assert_allclose(found.tas, [10, 13], atol=1)
    assert found.tas_std[0] < 0.5
    assert found.tas_std[1] > 2.5


def test_under_the_logarithm_an_offset_is_a_factor_and_a_label_may_change(mixed):
    _, obs, _, offsets = mixed
    labels = xr.DataArray(np.where(np.arange(12)[:, None] < 6, 1 * IS_CHEAP, 0), dims=("time", "station"))
    obs = obs.assign(tas=np.exp((obs.tas - IS_CHEAP * offsets[:, None]) / 10) * 1.7**labels, code=labels)
    fitted = geosph.fit(obs.drop_vars("source"), "tas", transform="log", networks=geosph.Networks("code", reference=0))
    assert_allclose(fitted.networks.offset, [1, 1.7], rtol=0.01)


def test_a_saved_table_treats_a_new_slice_of_sensors_alone(mixed, tmp_path):
    fitted, _, _, offsets = mixed
    fitted.save(tmp_path / "fit.nc")
    saved = geosph.load_reconstruction(tmp_path / "fit.nc")
    assert saved.networks.equals(fitted.networks)
    obs, truth, _ = world(slices=1, offset=offsets.mean(), slice_std=0, seed=5)
    found = geosph.fit(obs.isel(station=IS_CHEAP), "tas", networks=saved.networks).at(**WITHHELD, uncertainty=True)
    assert abs((found.tas - truth).mean()) < 0.15
    assert found.tas_std.min() > fitted.networks.slice_std["sensor"]
    with pytest.raises(geosph.GeosphError, match="Nothing was learned of the network 'drone'"):
        geosph.fit(obs.assign(source=obs.source.where(IS_CHEAP, "drone")), "tas", networks=saved.networks)


def test_a_wind_has_an_offset_for_each_component(mixed):
    _, obs, _, offsets = mixed
    north, truth, _ = world(offset=-1, slice_std=0, seed=1)
    both = obs.assign(u=obs.tas.drop_attrs(), v=north.tas.drop_attrs())
    wind = geosph.fit_wind(both, u="u", v="v", networks=NETWORKS, errors=0.1)
    assert_allclose(wind.networks.offset["sensor"], [offsets.mean(), -1], atol=0.08)
    found = wind.at(**WITHHELD, uncertainty=True)
    assert 0.88 < (abs(found.v - truth) < 1.96 * found.v_std).mean() < 0.995


def test_validation_and_the_command_line_score_by_network(mixed, tmp_path):
    obs = mixed[1]
    scores = geosph.cross_validate(obs, "tas", networks=NETWORKS)
    assert abs(scores.bias_by_network).max() < 0.05
    assert scores.rmse_by_network.sel(network="sensor") > 1.3 * scores.rmse_by_network.sel(network="official")
    assert_allclose(scores.coverage_by_network, 0.95, atol=0.03)
    obs.to_netcdf(tmp_path / "mixed.nc")
    flags = ["--networks", "source", "--reference-network", "official", "--errors", "0.1"]
    said = CliRunner().invoke(main, ["validate", str(tmp_path / "mixed.nc"), "-v", "tas", *flags]).output
    assert "sensor" in said


@pytest.mark.parametrize("labels", [SOURCE, IS_CHEAP, np.where(IS_CHEAP, 7, 3)], ids=["text", "flag", "number"])
def test_a_label_that_explains_an_offset_is_named(labels):
    obs = world(slices=4)[0].drop_vars("source")
    with pytest.warns(geosph.GeosphWarning, match="whose 'kind' is .* lower"):
        geosph.fit(obs.assign(side=obs.lon > 5, kind=("station", labels)), "tas")


def test_a_label_that_explains_nothing_is_not():
    obs = world(slices=4, offset=0, slice_std=0)[0]
    assert geosph.fit(obs.assign(side=obs.lon > 5), "tas").sizes["time"] == 4


def test_a_standard_error_that_is_not_used_is_mentioned():
    obs = world(slices=1, offset=0, slice_std=0)[0]
    obs["sd"] = "station", np.full(120, 0.2), {"standard_name": "air_temperature standard_error"}
    with pytest.warns(geosph.GeosphWarning, match="Pass errors='sd'"):
        geosph.fit(obs, "tas")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"networks": geosph.Networks("source", reference="buoy")}, "Choose one of 'official', 'sensor'"),
        ({"networks": geosph.Networks("sorce", reference="official")}, "Did you mean 'source'"),
        ({"networks": "source"}, "networks must be"),
        ({"networks": NETWORKS, "smoothing": 0}, "paper's operator"),
        ({"errors": -1}, "negative or infinite"),
    ],
)
def test_refusals(mixed, options, words):
    with pytest.raises(geosph.GeosphError, match=words):
        geosph.fit(mixed[1], "tas", **options)


@pytest.mark.parametrize("options", [{}, {"degree": 60, "smoothing": 0.01}], ids=["tuned", "given"])
def test_a_covariate_that_is_constant_in_a_slice_does_not_blank_it(options):
    obs, truth, _ = world(slices=4, slice_std=0)
    obs.tas.values[1, IS_CHEAP] = obs.tas.values[2, ~IS_CHEAP] = np.nan
    obs = obs.drop_vars("source").assign(flag=("station", 1.0 * IS_CHEAP))
    with pytest.warns(geosph.GeosphWarning, match="'flag' is the same at all stations"):
        fitted = geosph.fit(obs, "tas", covariates=["flag"], **options).compute()
    for time, flag in ((1, 0), (2, 1)):
        found = fitted.isel(time=time).at(**WITHHELD, covariates={"flag": flag}, uncertainty=True)
        assert abs((found.tas - truth[time]).mean() - 1.5 * flag) < 0.2
        assert 0 < found.tas_std.min() < found.tas_std.max() < 2


@pytest.mark.parametrize("options", [{}, {"time_scale": "3h"}], ids=["single slices", "time scale"])
def test_a_station_that_departs_in_every_slice_is_kept_and_named_but_a_code_is_not(options):
    obs, _, _ = world(slices=8, offset=0, slice_std=0, freq="h")
    values = obs.tas.values
    values[:, 0] -= 9
    values[:, 1] += 7
    values[:, 2] = 22.2
    values[:, 3] += 273.15
    values[3, 50] += 12
    with pytest.warns(geosph.GeosphWarning, match="Station 's0', 's1' departs"):
        fitted = geosph.fit(obs, "tas", **options).compute()
    assert np.flatnonzero(fitted.stations.unusual).tolist() == [0, 1]
    assert np.flatnonzero(fitted.stations.rejected.any("time")).tolist() == [2, 3, 50]
    beside = fitted.at(lat=LAT[:2] + 0.01, lon=LON[:2]).tas
    assert abs(beside - (10 + weather(8, 0.03)(LAT[:2], LON[:2]))).max() < 1.2


def test_an_offset_is_no_surer_than_the_sites_that_show_it():
    """Each slice shows it within 1, and half of that variance is the same in all slices."""
    information, score = np.ones((400, 1, 1)), np.full((400, 1), 2.0)
    offsets = LastingOffsets.of(information, score, np.array([1e6]), lasting_share=0.5)
    assert_allclose(offsets.means, 2, rtol=1e-4)
    assert_allclose(offsets.covariance, 0.5 + 1 / 400, rtol=0.01)
