import cftime
import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from support import SMOOTHING, dataset, dgglse, scattered, scipy_basis, series, wavy

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.core import antipodal_completion

PROBE = dict(zip(("lat", "lon"), scattered(200, 99), strict=True))
METHODS = pytest.mark.parametrize(
    "options", [{"smoothing": SMOOTHING}, {"smoothing": 0, "degree": 5}], ids=["penalised", "paper"]
)


def field(obs, **options):
    return geosph.fit(obs, "tas", **options).at(**PROBE)["tas"].compute()


def test_defaults_recover_a_field_and_match_exact_stations(obs):
    fitted = geosph.fit(obs, "tas", exact=["s0", "s1", "s2"]).compute()
    assert np.abs(fitted.at(**PROBE)["tas"][2] - 2 - wavy(**PROBE)).mean() < 0.15
    assert np.abs(fitted.at(lat=obs.lat[:3], lon=obs.lon[:3])["tas"].values - obs.tas[:, :3]).max() < 1e-8
    report = fitted.diagnostics
    np.testing.assert_array_equal(report.n_exact_missing, obs.tas[:, :3].isnull().sum("station"))
    np.testing.assert_array_equal(report.exact_miss, abs(fitted.stations.residual[:, :3]).max("station"))
    np.testing.assert_allclose(report.noise_std, 0.3, rtol=0.2)
    xr.testing.assert_allclose(
        field(obs, exact=["s0", "s1", "s2"], smoothing=fitted.smoothing), fitted.at(**PROBE)["tas"]
    )
    assert "300, 3 exact" in repr(fitted)


def test_weights_and_covariates_equal_dgglse(obs):
    rng = np.random.default_rng(1)
    obs = obs.assign(w=(("time", "station"), rng.uniform(0.5, 2, (5, 300))), h=("station", rng.normal(size=300)))
    fitted = geosph.fit(obs, "tas", exact=["s3", "s4"], smoothing=0, degree=4, weights="w", covariates=["h"])
    matrix = np.c_[scipy_basis(obs.lat.values, obs.lon.values, 4), obs.h]
    for i in range(5):
        expected = dgglse(matrix, obs.tas.values[i], np.isin(np.arange(300), [3, 4]), obs.w.values[i])
        np.testing.assert_allclose(fitted.coefficients[i], expected[:-1], atol=1e-11)


@METHODS
def test_results_do_not_depend_on_chunks_or_layout(obs, options):
    options = options | {"exact": ["s0", "s5"]}
    expected = field(obs, **options)
    renamed = obs.rename(station="site", lat="latitude", lon="longitude").reset_coords()
    for other in (obs.chunk(time=1), obs.chunk(time=3, station=70), obs.transpose(), renamed):
        xr.testing.assert_allclose(field(other, **options), expected, rtol=1e-10)
    np.testing.assert_allclose(field(obs.isel(time=2), **options), expected[2], rtol=1e-10)
    members = xr.concat([obs, 2 * obs], "member").transpose("station", "member", "time").chunk(member=1)
    np.testing.assert_allclose(field(members, **options).sel(member=1), 2 * expected, rtol=1e-10)


def test_tuning_does_not_depend_on_chunks(obs):
    assert geosph.fit(obs, "tas").smoothing == geosph.fit(obs.chunk(time=2), "tas").smoothing


def test_nothing_is_computed_early_and_a_slice_reads_only_its_chunk(obs):
    read = []

    def noting(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = obs.assign(
        tas=obs.tas.copy(data=da.from_array(obs.tas.values, (2, -1)).map_blocks(noting, meta=np.empty((0, 0))))
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("dask computed early")):
        fitted = geosph.fit(lazy, "tas", smoothing=SMOOTHING, exact=["s0"])
        results = [
            fitted.to_grid(10, uncertainty=True, max_distance_km=900),
            fitted.stations,
            fitted.spectrum(),
            fitted.gradient(10),
        ]
        assert "lazy" in repr(fitted)
    assert all(result.chunks for result in results)
    fitted.sel(time="2020-03-01").to_grid(10).compute()
    assert read == [1]


def test_the_graph_does_not_grow_with_lazy_data():
    def size(slices):
        obs = (
            series(slices=1)
            .drop_dims("time")
            .assign(tas=(("time", "station"), da.ones((slices, 300), chunks=(32, -1))))
        )
        return len(cloudpickle.dumps(geosph.fit(obs, "tas", smoothing=SMOOTHING).to_grid().tas.data.dask))

    assert size(3200) - size(320) < 0.05 * 2880 * 300 * 8


@METHODS
@pytest.mark.parametrize("moving", [1, 300])
def test_moving_stations_equal_separate_fits(obs, options, moving):
    drift = np.arange(5)[:, None] * (np.arange(300) < moving)
    ships = obs.assign_coords(
        lon=(("time", "station"), obs.lon.values + drift), lat=obs.lat.broadcast_like(obs.tas).where(obs.tas.notnull())
    )
    expected = field(obs.isel(time=3).assign_coords(lon=obs.lon + drift[3]), exact=["s0"], **options)
    np.testing.assert_allclose(field(ships, exact=["s0"], **options)[3], expected, rtol=1e-9)


def test_ways_to_say_exact(obs, tmp_path):
    mask = np.isin(np.arange(300), [2, 9])
    (tmp_path / "ids.txt").write_text("s2\ns9\n")
    for exact in (
        ["s2", "s9"],
        {"s9", "s2"},
        mask,
        list(mask),
        np.tile(mask, (5, 1)),
        obs.station.isin(["s2", "s9"])[::-1],
        tmp_path / "ids.txt",
        None,
    ):
        fitted = geosph.fit(
            geosph.mark_exact(obs, ["s2", "s9"]) if exact is None else obs, "tas", exact=exact, smoothing=0, degree=2
        )
        np.testing.assert_array_equal(fitted.stations.exact, mask & obs.tas.notnull().values)


def test_fekete_prefers_stations_that_report():
    obs = series(gaps=0)
    obs.tas[1:, 150:] = np.nan
    chosen = np.flatnonzero(geosph.mark_exact(obs, geosph.Fekete(3, include=["s299"])).exact)
    assert len(chosen) == 16
    assert list(chosen[chosen >= 150]) == [299]


def test_antipodal_selector():
    lat, lon = antipodal_completion(**PROBE)
    fitted = geosph.fit(dataset(lat, lon, wavy(lat, lon)), "tas", exact=geosph.Antipodal(), smoothing=0)
    assert (fitted.degree, int(fitted.stations.exact.sum())) == (3, 4)


def test_unsmoothed_degree_choice_sees_gaps():
    lat, lon = scattered(3000)
    values = (
        np.sin(np.radians(7 * lon)) * np.cos(np.radians(lat)) ** 7
        + wavy(lat, lon)
        + np.random.default_rng(0).normal(0, 0.3, 3000)
    )
    assert 7 <= geosph.fit(dataset(lat, lon, values), "tas", smoothing=0).degree <= 10
    north = geosph.fit(dataset(lat, lon, np.where(lat > -15, values, np.nan)), "tas", smoothing=0)
    assert abs(north.to_grid(5).tas - 15).max() < 20


@pytest.mark.parametrize("options", [{}, {"smoothing": 0}, {"smoothing": 0.1}])
def test_a_constant_field_fits(obs, options):
    np.testing.assert_allclose(field(obs * 0 + 101325, exact=["s0", "s1"], **options), 101325, rtol=1e-15)


@METHODS
@pytest.mark.parametrize("lazy", [False, True])
def test_a_thin_slice_becomes_nan_with_one_warning(obs, options, lazy):
    obs.tas[1, 2:] = obs.tas[3] = np.nan
    with pytest.warns(GeosphWarning, match="too few reports") as caught:
        fitted = geosph.fit(obs.chunk(time=2) if lazy else obs, "tas", **options).compute()
    assert len(caught) == 1
    assert list(fitted.diagnostics.status) == [0, 1, 0, 1, 0]
    assert list(fitted.to_grid(30, uncertainty=True).to_array().notnull().mean(["variable", "lat", "lon"])) == [
        1,
        0,
        1,
        0,
        1,
    ]


def test_a_rank_deficient_slice_does_not_stop_the_series():
    obs = series(gaps=0)
    obs = obs.assign_coords(lat=obs.lat.where(np.arange(300) >= 50, 0))
    obs.tas[1, 50:] = np.nan
    with pytest.warns(GeosphWarning, match="2020-02-01 do not determine"):
        assert list(geosph.fit(obs, "tas", smoothing=0, degree=2).diagnostics.status.values) == [0, 2, 0, 0, 0]


@METHODS
@pytest.mark.parametrize(("lat", "lon"), [((90, 90), (0, 120)), ((10, 10), (180, -180)), ((10, 10), (350, -10))])
def test_coincident_exact_stations(options, lat, lon):
    lat, lon = np.r_[lat, PROBE["lat"]], np.r_[lon, PROBE["lon"]]
    obs = dataset(lat, lon, wavy(lat, lon).round(3))
    fitted = geosph.fit(obs, "tas", exact=["s0", "s1"], **options)
    assert fitted.at(lat=lat[1], lon=lon[1], uncertainty=True).to_array().values.ravel() == pytest.approx(
        [obs.tas.values[0, 1], 0], abs=1e-4
    )
    obs.tas[0, :2] = [3.1, 4.6]
    with pytest.raises(GeosphError, match=r"'s0' and 's1' are at the same place but report 3.1 and 4.6 on 2020-01-01"):
        geosph.fit(obs, "tas", exact=["s0", "s1"], **options)


@METHODS
def test_close_exact_stations_are_named_and_still_matched(options):
    lat, lon = np.r_[50, 50.2, PROBE["lat"]], np.r_[8, 8, PROBE["lon"]]
    with pytest.warns(GeosphWarning, match="'s0' and 's1' are only 22.2 km apart"):
        fitted = geosph.fit(
            dataset(lat, lon, wavy(lat, lon) + (lat == 50)), "tas", exact=["s0", "s1"], outliers="keep", **options
        )
    assert fitted.diagnostics.exact_miss < 1e-8


def spoiled(name, value):
    obs = series(gaps=0).assign(w=("station", np.ones(300)))
    obs[name].values[..., 4] = value
    return obs


@pytest.mark.parametrize(
    ("obs", "options", "words"),
    [
        (series(), {"variable": "tass"}, "no variable 'tass'. Did you mean 'tas'"),
        (series(), {"exact": ["S12x"]}, "No station has the id 'S12x'. Did you mean 's12'"),
        (series(), {"exact": np.ones(7, bool)}, "shape"),
        (spoiled("lat", 95), {}, "'s4': latitude missing or out of range"),
        (spoiled("lon", np.nan), {}, "'s4': longitude missing"),
        (spoiled("tas", np.inf), {}, "'s4': infinite values .* on 2020-01-01"),
        (spoiled("tas", np.inf).chunk(), {"smoothing": SMOOTHING}, "'s4': infinite"),
        (spoiled("w", -1), {"weights": "w"}, "'s4': negative"),
        (spoiled("w", 1), {"covariates": ["w"]}, "same value at every station"),
        (spoiled("tas", -1), {"transform": "sqrt"}, "no sqrt"),
        (series() * np.nan, {}, "no usable report"),
        (
            series(gaps=0),
            {"degree": 1, "exact": [f"s{i}" for i in range(5)]},
            "5 exact stations, more than the 4 coefficients",
        ),
        (series(), {"degree": 30, "smoothing": 0}, "rank-deficient"),
        (series(), {"degree": 2.5}, "whole number"),
        (series(), {"smoothing": -1}, "smoothing must be"),
        (series(), {"outliers": "drop"}, "outliers must be"),
        (series(), {"exact": geosph.Antipodal(), "degree": 5}, "not antipodal"),
        (series().to_dataframe(), {}, "open_observations"),
    ],
)
def test_bad_input(obs, options, words):
    with pytest.raises(GeosphError, match=words):
        geosph.fit(obs, **{"variable": "tas"} | options).compute()


def test_a_swinging_fit_warns(obs):
    with pytest.warns(GeosphWarning, match="swing wildly"):
        geosph.fit(obs.assign_coords(lat=abs(obs.lat)), "tas", smoothing=0, degree=5)


def test_a_problem_too_large_is_refused_before_it_allocates(monkeypatch):
    monkeypatch.setattr("geosph.core.memory.memory_limit", lambda: 2**30)
    with pytest.raises(GeosphError, match=r"needs about 2.3 GiB"):
        geosph.fit(series(stations=20_000, slices=1), "tas", smoothing=0, degree=100)


def test_cftime_labels_slices(obs):
    obs["time"] = [cftime.Datetime360Day(2000, month, 30) for month in range(1, 6)]
    obs.tas[1, 0] = np.inf
    with pytest.raises(GeosphError, match="on 2000-02-30"):
        geosph.fit(obs, "tas")
