"""Each result's value and error beside the dense posterior, for 30 stations and 24 years.

Where geosph approximates, the tolerances say how closely. An error's tolerance is on the ratio of the two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from dense import Posterior, Prior
from scipy.stats import norm, t
from support import dataset, rms

import geosph

YEARS, STATIONS = 24, 30
TIMES = pd.date_range("1991", periods=YEARS, freq="YS")
DAYS = ((TIMES - TIMES[0]) / pd.Timedelta(days=1)).to_numpy()
LENGTHS = np.where(TIMES.is_leap_year, 366, 365)
BOX = (8, 10, 47, 48.5)
PRIORS = {
    "single slices": Prior(nugget=0.05, kappa=60, nu=2.5),
    "time scale": Prior(nugget=0.05, kappa=60, nu=2.5, time_scale=1500, level_variance=0.3),
    "lasting noise": Prior(nugget=0.2, kappa=60, nu=2.5, time_scale=1500, level_variance=0.3, lasting_noise=0.8),
}


@dataclass
class World:
    """Reports that are drawn from the prior, with uneven weights and gaps."""

    prior: Prior

    def __post_init__(self):
        rng = np.random.default_rng(1)
        self.stations = rng.uniform(46, 50, STATIONS), rng.uniform(6, 12, STATIONS)
        self.weights = rng.uniform(0.5, 2, STATIONS)
        covariance = self.prior.of_field(DAYS, self.stations, self.stations) + self.prior.of_noise(DAYS, self.weights)
        draw = np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))
        gaps = rng.random((YEARS, STATIONS)) < (0.5 if self.prior.time_scale else 0.15)
        self.values = np.where(gaps, np.nan, 10 + 3 * draw.reshape(gaps.shape))

        # Four places beside stations, four between them, four outside the network, and then the nodes of the box.
        lat = np.r_[self.stations[0][:4] + 0.02, rng.uniform(46.5, 49.5, 4), 43, 44, 52, 53]
        lon = np.r_[self.stations[1][:4], rng.uniform(7, 11, 4), 5, 14, 4, 13]
        self.points = {"lat": lat, "lon": lon}
        nodes, shares = np.polynomial.legendre.leggauss(7)
        north, east = np.meshgrid(47.75 + 0.75 * nodes, 9 + nodes, indexing="ij")
        shares = (np.outer(shares, shares) * np.cos(np.radians(north))).ravel()
        self.places = np.r_[lat, north.ravel()], np.r_[lon, east.ravel()]
        self.in_space = {
            "points": np.eye(len(self.places[0]))[: len(lat)],
            "area": np.r_[0 * lat, shares / shares.sum()][None],
        }

    @cached_property
    def posterior(self):
        return Posterior(self.prior, DAYS, self.stations, self.weights, self.values, self.places)

    @cached_property
    def fitted(self):
        prior = self.prior
        time = prior.time_scale and (prior.time_scale, prior.level_variance, prior.lasting_noise)
        smoothing = geosph.Smoothing(
            penalty=prior.nugget, kappa=prior.kappa, nu=prior.nu, closed_form=True, degree=60, time=time
        )
        obs = dataset(*self.stations, self.values).assign_coords(time=TIMES)
        options = {"weights": self.weights, "outliers": "keep", "time_scale": time and "auto"}
        return geosph.fit(obs, "tas", smoothing=smoothing, **options).compute()

    def evaluated(self, field, where):
        """Values and errors as (time, place)."""
        if where == "points":
            found = field.at(**self.points, uncertainty=True)
        else:
            found = field.area_mean(region=BOX, uncertainty=True)
        return (found[name].values.reshape(-1, len(self.in_space[where])) for name in ("tas", "tas_std"))


WORLDS = {name: World(prior) for name, prior in PRIORS.items()}
IN_PERIOD = np.kron(np.eye(YEARS // 4), np.ones(4))
# What geosph does, and the same as weights over the slices.
OPERATORS = {
    "slices": (lambda fitted: fitted, np.eye(YEARS)),
    "period means": (
        lambda fitted: fitted.resample(time="4YS").mean(),
        IN_PERIOD * LENGTHS / (IN_PERIOD @ LENGTHS)[:, None],
    ),
    "period sums": (lambda fitted: fitted.resample(time="4YS").sum(), IN_PERIOD),
    "rolling sums": (lambda fitted: fitted.rolling(time=4).sum().isel(time=slice(3, None, 4)), IN_PERIOD),
    "anomalies": (lambda fitted: fitted.anomalies(("1991", "2002")), np.eye(YEARS) - (np.arange(YEARS) < 12) / 12),
    "climatology": (lambda fitted: fitted.climatology(), np.ones((1, YEARS)) / YEARS),
}
# The largest RMS miss of the values, in standard errors. With a time scale, a slice goes through estimates at its
# sites. That loses a little far from them, and a station's lasting noise enters the field around it in its gaps.
VALUE_TOLERANCES = {"single slices": 1e-3, "time scale": 0.25, "lasting noise": 0.5}
# The range of geosph's error over the dense one, each as an RMS over time. Single slices are exact. How errors persist
# is learned from the residuals, and is taken for no less than chance allows, so long means are on the safe side.
ERROR_RANGES = {
    "single slices": {
        "slices": (0.999, 1.001),
        "period means": (0.98, 1.08),
        "period sums": (0.98, 1.08),
        "anomalies": (0.97, 1.03),
        "climatology": (0.98, 1.35),
    },
    "time scale": {
        "slices": (0.9, 1.06),
        "period means": (1.0, 1.5),
        "period sums": (1.0, 1.5),
        "anomalies": (0.88, 1.15),
        "climatology": (1.0, 2.2),
    },
}
for ranges in ERROR_RANGES.values():
    ranges["rolling sums"] = ranges["period sums"]
ERROR_RANGES["lasting noise"] = ERROR_RANGES["time scale"]
by_world = pytest.mark.parametrize("name", WORLDS)
by_place = pytest.mark.parametrize("where", ["points", "area"])


def ratios_by_place(errors, expected):
    return np.sqrt(np.mean(errors**2, axis=0) / np.mean(expected**2, axis=0))


@by_world
@by_place
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_and_errors(name, where, operator):
    world = WORLDS[name]
    derive, in_time = OPERATORS[operator]
    values, errors = world.evaluated(derive(world.fitted), where)
    expected, expected_errors = world.posterior.of(in_time, world.in_space[where])
    assert rms((values - expected) / expected_errors) < VALUE_TOLERANCES[name]
    low, high = ERROR_RANGES[name][operator]
    ratios = ratios_by_place(errors, expected_errors)
    assert low < ratios.min()
    assert ratios.max() < high


@by_world
def test_chances_of_the_record(name):
    world = WORLDS[name]
    posterior, functionals = world.posterior, np.kron(np.eye(YEARS), world.in_space["area"])
    covariance = functionals @ posterior.covariance @ functionals.T
    drawn = np.random.default_rng(0).multivariate_normal(functionals @ posterior.mean, covariance, 20_000)
    expected = np.bincount(drawn.argmax(axis=1), minlength=YEARS) / len(drawn)
    found = world.fitted.ranking(region=BOX)["chance_of_record"]
    assert abs(found - expected).max() < (0.1 if world.prior.time_scale else 0.015)


def test_errors_last_as_the_field_does_far_from_stations():
    """There the error of a mean over four slices is nearly that of one, and beside a station it is smaller."""
    world = WORLDS["time scale"]
    derive, in_time = OPERATORS["period means"]
    _, of_slices = world.evaluated(world.fitted, "points")
    _, of_means = world.evaluated(derive(world.fitted), "points")
    kept = ratios_by_place(of_means, of_slices)
    dense = [world.posterior.of(weights, world.in_space["points"])[1] for weights in (in_time, np.eye(YEARS))]
    np.testing.assert_allclose(kept[-4:], ratios_by_place(*dense)[-4:], rtol=0.16)
    assert kept[:4].max() < kept[-4:].min()


def test_a_level_that_few_reports_leave_open_is_in_the_error_of_an_area_mean():
    """Stations report in turns, so the estimates at all sites of a slice err together."""
    world = World(Prior(nugget=0.1, kappa=20, nu=3.5, time_scale=3000, level_variance=10))
    world.values[(np.arange(YEARS)[:, None] - np.arange(STATIONS)) % 3 > 0] = np.nan
    _, errors = world.evaluated(world.fitted, "area")
    _, expected = world.posterior.of(np.eye(YEARS), world.in_space["area"])
    assert ratios_by_place(errors, expected) == pytest.approx(1, abs=0.07)
    members = world.fitted.isel(time=[10]).sample(400, seed=0).at(lat=world.places[0], lon=world.places[1]).tas
    assert (members.values[:, 0] @ world.in_space["area"][0]).std() == pytest.approx(expected[10, 0], rel=0.13)


@by_world
@by_place
def test_trends(name, where):
    """A trend's error also has the scatter of the series about it, as its slowest cosines show that."""
    world = WORLDS[name]
    decades = (np.arange(YEARS) - (YEARS - 1) / 2) / 10
    slope = decades[None] / (decades @ decades)
    expected, of_field = world.posterior.of(slope, world.in_space[where])
    series, _ = world.posterior.of(np.eye(YEARS), world.in_space[where])
    cosines = np.cos(np.pi * np.outer((np.arange(YEARS) + 0.5) / YEARS, np.arange(2, 7)))
    slow = np.linalg.qr(np.c_[np.ones(YEARS), decades, cosines])[0][:, 2:]
    of_scatter = (
        np.mean((slow.T @ series) ** 2, axis=0) / (decades @ decades) * (t.ppf(0.975, 5) / norm.ppf(0.975)) ** 2
    )

    values, errors = world.evaluated(world.fitted.trend(), where)
    assert rms((values - expected) / of_field) < VALUE_TOLERANCES[name]
    ratios = errors / np.sqrt(of_field**2 + of_scatter)
    # Weather that lasts varies more at the pace of a trend than at that of the cosines.
    assert ratios.min() > 0.98
    assert ratios.max() < (1.2 if name == "single slices" else 2)


@by_world
def test_members(name):
    """With 400 of them, a mean is known to 0.05 standard errors, a spread to 3.5% and a correlation to 0.05."""
    world, chosen = WORLDS[name], [10, 11]
    members = world.fitted.isel(time=chosen).sample(400, seed=0).at(**world.points).tas
    members = members.transpose("member", "time", ...).values
    expected, errors = world.posterior.of(np.eye(YEARS)[chosen], world.in_space["points"])
    assert rms((members.mean(axis=0) - expected) / errors) < 0.08 + 1.5 * VALUE_TOLERANCES[name]
    np.testing.assert_allclose(members.std(axis=0), errors, rtol=0.12 if name == "single slices" else 0.25)

    # The spread of a sum over places holds their correlations, and that of a sum over slices the persistence.
    together = world.in_space["points"][4:].sum(axis=0, keepdims=True)
    _, of_sum = world.posterior.of(np.eye(YEARS)[chosen].sum(axis=0, keepdims=True), together)
    assert members[..., 4:].sum(axis=(1, 2)).std() == pytest.approx(of_sum.item(), rel=0.15)


@pytest.mark.parametrize(("name", "share"), [("single slices", 1e-6), ("time scale", 0.01), ("lasting noise", 0.08)])
def test_gaps_are_filled_with_what_the_station_would_have_reported(name, share):
    world = WORLDS[name]
    gaps = np.isnan(world.values)
    misses = world.fitted.stations.filled.values - world.posterior.filled
    assert rms(misses[gaps]) < share * np.nanstd(world.values)
