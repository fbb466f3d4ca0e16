"""A model is learned, saved with its fit, and applied again. New stages and kinds of noise work with every option."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dated, region, rms, scattered, wavy, weather

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.core.network import Status
from geosph.core.solvers import forms
from geosph.core.systems import iterative
from geosph.fitting import model
from geosph.fitting.model import Model
from geosph.fitting.options import Options
from geosph.fitting.preparing import prepare
from geosph.fitting.stage import NoiseKind, Removal, Stage
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.terms.polynomial import Polynomial

POINTS = {"lat": [44, 47, 51], "lon": [6, 10, 13]}
BACKGROUND = xr.DataArray(np.full((3, 4), 9.0), {"lat": [-80, 0, 80], "lon": [0, 90, 180, 270]})


def reports(slices, stations=24, freq="MS", seed=0):
    """With a step of 3 at station 2, which has its last level from slice 30 on."""
    lat, lon = region(stations, seed)
    noise = np.random.default_rng(seed).normal(0, 0.2, (slices, stations))
    values = 10 + weather(slices, 0.15, seed)(lat, lon) + noise
    values[:30, 2] -= 3 * (slices > 60)
    return dated(lat, lon, values, freq)


def applied(saved, obs, **options):
    """The model of a saved fit, applied to these reports."""
    series, _ = prepare(obs, "tas", Options(**options))
    return geosph.Reconstruction(Fitted(Model.of(geosph.load_reconstruction(saved)._field.fit).apply(series)))


def drifting(obs):
    hours = xr.DataArray(np.arange(obs.sizes["time"]), dims="time")
    return obs.assign_coords(lat=obs.lat + 0.05 * hours, lon=obs.lon + 0.1 * hours)


@pytest.mark.parametrize(
    ("obs", "options"),
    [
        (reports(3), {"transform": "log"}),
        (reports(72), {"history": True, "breaks": True, "background": BACKGROUND}),
        (drifting(reports(12, freq="h")), {"time_scale": "auto", "background": BACKGROUND}),
    ],
    ids=["plain", "all stages", "time scale"],
)
def test_a_saved_model_makes_the_same_fit_again(obs, options, tmp_path):
    fitted = geosph.fit(obs, "tas", exact=["s0"], **options).compute()
    fitted.save(tmp_path / "fit.nc")
    again = applied(tmp_path / "fit.nc", obs, exact=["s0"], background=options.get("background"))
    xr.testing.assert_allclose(again.at(**POINTS, uncertainty=True), fitted.at(**POINTS, uncertainty=True))
    xr.testing.assert_allclose(again.stations, fitted.stations)


def test_a_saved_model_applies_to_later_slices_of_other_stations(tmp_path):
    obs = reports(75)
    fitted = geosph.fit(obs.isel(time=slice(72), station=slice(1, None)), "tas", history=True, breaks=True)
    assert fitted.breaks["station"].tolist() == ["s2"]
    fitted.save(tmp_path / "fit.nc")
    later = obs.isel(time=slice(72, None), station=slice(20, None, -1))
    found = applied(tmp_path / "fit.nc", later)
    assert_allclose(found.stations.adjusted, later.tas)
    assert_allclose(found.at(**POINTS).tas, geosph.fit(later, "tas", history=fitted.history).at(**POINTS).tas)
    with pytest.raises(GeosphError, match="were not in it"):
        applied(tmp_path / "fit.nc", later.assign_coords(time=later.time - np.timedelta64(1000, "D")))


def test_a_model_refuses_what_it_cannot_be_applied_to(tmp_path):
    geosph.fit(reports(2), "tas", background=BACKGROUND).save(tmp_path / "fit.nc")
    with pytest.raises(GeosphError, match="made with a background"):
        applied(tmp_path / "fit.nc", reports(2))
    in_time = geosph.fit(reports(4, freq="h"), "tas", time_scale="2h")._field.fit
    with pytest.raises(GeosphError, match="without its window"):
        Model.of(replace(in_time, window=None))


@dataclass(frozen=True)
class MeanLevel(Stage):
    """The stage that docs/architecture.md shows."""

    level: float

    @classmethod
    def learned(cls, series, options, earlier):
        return cls(float(series.observed.mean()))

    @classmethod
    def kept_in(cls, fit):
        return None

    def remove(self, series):
        term = Polynomial(xr.Variable("coefficient", [self.level * np.sqrt(4 * np.pi)]))
        left = series.less(np.full(len(series.layout.ids), self.level))
        return Removal(left, lambda fit: replace(fit, terms=(term, *fit.terms)))


class NoisyNorth(NoiseKind):
    """The kind of noise that docs/architecture.md shows."""

    @classmethod
    def learned(cls, series, options, earlier):
        return cls()

    @classmethod
    def kept_in(cls, fit):
        return cls()

    def factors(self, series):
        return np.where(series.arrays["lat"] > 48, 9.0, 1.0)


@pytest.mark.parametrize("options", [{}, {"time_scale": "auto"}, {"history": True}], ids=str)
def test_a_new_kind_of_noise_reaches_every_result(options, monkeypatch):
    """It is the same as weights that say as much."""

    def results(**more):
        fitted = geosph.fit(obs, "tas", **options, **more).compute()
        scores = geosph.cross_validate(obs, "tas", method="folds", max_slices=2, **options, **more)
        members = fitted.isel(time=[3]).sample(2, seed=0).at(**POINTS)
        return fitted.at(**POINTS, uncertainty=True), members, scores[["error", "inside"]]

    obs = reports(24)
    expected = results(weights=np.where(obs.lat > 48, 1 / 9, 1))
    monkeypatch.setattr(model, "STAGES", (NoisyNorth, *model.STAGES))
    for found, by_weights in zip(results(), expected, strict=True):
        xr.testing.assert_allclose(found, by_weights, atol=1e-3)


def test_a_new_stage_is_taken_off_and_given_back(monkeypatch, tmp_path):
    obs = reports(3)
    expected = geosph.fit(obs, "tas", smoothing=SMOOTHING).at(**POINTS, uncertainty=True).compute()
    monkeypatch.setattr(model, "STAGES", (MeanLevel, *model.STAGES))
    fitted = geosph.fit(obs, "tas", smoothing=SMOOTHING)
    assert len(fitted._field.fit.terms) == 2
    fitted.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(geosph.load_reconstruction(tmp_path / "fit.nc").at(**POINTS, uncertainty=True), expected)


def with_copies(obs, shift=0.0):
    copies = obs.assign_coords(station=[f"copy of {name}" for name in obs.station.values], lat=obs.lat + shift)
    return xr.concat([obs, copies], "station")


@pytest.mark.parametrize("shift", [0, 0.002], ids=["same place", "rounded place"])
@pytest.mark.parametrize(
    "options",
    [{}, {"history": True}, {"history": True, "breaks": True}, {"time_scale": "auto"}],
    ids=["plain", "history", "breaks", "time scale"],
)
def test_stations_under_two_ids_give_the_fit_of_each_once(options, shift):
    obs = reports(72 if "history" in options else 8)
    once, twice = (geosph.fit(given, "tas", **options).compute() for given in (obs, with_copies(obs, shift)))
    assert (twice.diagnostics.n_repeated == 24).all()
    fields = [(once, twice), (once.anomalies(), twice.anomalies())] if "history" in options else [(once, twice)]
    for single, double in fields:
        expected, found = (field.at(**POINTS, uncertainty=True) for field in (single, double))
        assert rms((found.tas - expected.tas) / expected.tas_std) < 0.1
        assert_allclose(found.tas_std, expected.tas_std, rtol=0.06)
    if "breaks" in options:
        assert twice.breaks["station"].tolist() == ["s2"]


def test_copies_count_once_under_a_given_penalty_and_share_the_fate_of_their_original():
    obs = reports(2)
    obs.tas[0, 5] = 30
    once, twice = (geosph.fit(given, "tas", smoothing=0.01, degree=60) for given in (obs, with_copies(obs)))
    xr.testing.assert_allclose(twice.at(**POINTS, uncertainty=True), once.at(**POINTS, uncertainty=True))
    assert np.flatnonzero(twice.stations.rejected[0]).tolist() == [5, 29]


def test_a_copy_stands_in_where_its_original_is_missing():
    """It has never counted, so its offset is as unknown as a new station's, and the error bar says so."""
    obs = reports(48)
    twice = with_copies(obs.assign(tas=obs.tas + np.arange(24) % 3))
    expected = geosph.fit(twice, "tas", history=True).anomalies().at(**POINTS, uncertainty=True)
    twice.tas[40, :24] = np.nan
    found = geosph.fit(twice, "tas", history=True).anomalies().at(**POINTS, uncertainty=True)
    added_error = np.sqrt(found.tas_std[40] ** 2 - expected.tas_std[40] ** 2)
    assert (abs(found.tas - expected.tas)[40] < added_error).all()
    assert (added_error < 1.5 * expected.tas_std[40]).all()


@pytest.mark.parametrize(
    ("steps", "status", "words"), [(6, Status.NOT_CONVERGED, "did not converge"), (1, Status.DIVERGED, "became NaN")]
)
def test_a_solve_that_has_not_converged_says_so(steps, status, words, monkeypatch):
    monkeypatch.setattr(forms, "DENSE_STATIONS", 0)
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", steps)
    lat, lon = scattered(1200)
    obs = dated(lat, lon, weather(2, 0.2)(lat, lon) + wavy(lat, lon))
    with pytest.warns(GeosphWarning, match=words):
        fitted = geosph.fit(
            obs, "tas", smoothing=replace(SMOOTHING, penalty=1e-8, degree=40), outliers="keep"
        ).compute()
    assert (fitted.diagnostics.status == status).all()
    mean = fitted.resample(time="2MS").mean().at(lat=0, lon=0).tas
    assert mean.notnull().all() == (status == Status.NOT_CONVERGED)
