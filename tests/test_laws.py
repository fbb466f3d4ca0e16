"""What holds for every combination of options. A new option joins `OPTIONS`, and is then drawn with all others."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import dataset

import geosph

OPTIONS = (
    "history",
    "background",
    "covariate",
    "weights",
    "exact",
    "log",
    "sqrt",
    "bounds",
    "town",
    "noleap",
    "levels",
)
# Options that need a longer record, or another option, or a world of their own.
FURTHER = (
    ("breaks", "history", "background", "weights", "exact", "sqrt", "noleap"),
    ("breaks", "history", "errors", "networks", "covariate", "town"),
    ("time_scale", "history", "background", "weights", "exact", "log", "noleap"),
    ("time_scale", "errors", "networks", "rough", "covariate", "bounds", "town", "levels"),
    ("rain", "history", "background", "errors", "weights", "exact", "noleap"),
    ("rain", "time_scale", "covariate"),
    ("covariance", "networks", "history", "covariate", "weights", "exact", "log"),
)
STATIONS, DRAWS = 30, 8
SLOPE = 2.0


def draw(seed):
    """Seeds come in pairs with opposite choices, so that each option is on in half of the draws."""
    if seed >= DRAWS:
        return FURTHER[seed - DRAWS]
    on = np.random.default_rng([82, seed // 2]).random(len(OPTIONS)) < 0.5
    chosen = [name for name, own in zip(OPTIONS, on, strict=True) if own != seed % 2]
    return tuple(name for name in chosen if not (name == "sqrt" and "log" in chosen))


@dataclass
class World:
    """Positive reports with a yearly cycle, gaps and one gross error."""

    seed: int

    def __post_init__(self):
        self.chosen, rng = draw(self.seed), np.random.default_rng(self.seed)
        self.size = 0.1 if "town" in self.chosen else 10
        months = 60 if "breaks" in self.chosen else 24
        east, north, inland = rng.uniform(-1, 1, (3, STATIONS))
        cycle = 3 * np.cos(np.arange(months) * np.pi / 6)[:, None]
        anomalies = rng.normal(size=(months, 3)) @ [np.ones(STATIONS), np.sin(2 * east), north**2]
        values = 20 + cycle + anomalies + SLOPE * inland * ("covariate" in self.chosen)
        values += rng.normal(0, 0.3, values.shape) * np.exp(1.5 * (east - 0.5) * ("rough" in self.chosen))
        values[rng.random(values.shape) < 0.07] = np.nan
        values[5, 8] = 55
        is_sensor = np.arange(STATIONS) % 3 == 0
        values += 1.5 * is_sensor * ("networks" in self.chosen)
        if "rain" in self.chosen:
            values = 5 * np.maximum(values - 19, 0).round(1)
            values[5, 8] = 9999
        values[:32, [1, 12]] += 2 * ("breaks" in self.chosen)
        obs = dataset(-30 + self.size * north, 179 + self.size * east, values).drop_attrs()
        calendar = {"calendar": "noleap", "use_cftime": True} if "noleap" in self.chosen else {}
        obs = obs.assign_coords(time=xr.date_range("1999", periods=months, freq="MS", **calendar))
        obs = obs.assign(weight=("station", rng.uniform(0.5, 2, STATIONS)), inland=0 * obs.tas + inland)
        obs = obs.assign(stated=("station", np.linspace(0.05, 0.3, STATIONS)), is_sensor=("station", is_sensor))
        if "levels" in self.chosen:
            obs["tas"] = obs.tas + xr.DataArray([0, 2], {"level": [850, 700]})
        self.obs = obs
        self.region = (179 - self.size, 179 + self.size, -30 - self.size, -30 + self.size)
        self.covariates = {"covariates": {"inland": 0.5}} if "covariate" in self.chosen else {}
        north, east = rng.uniform(-0.8, 0.8, (2, 10))
        self.points = {"lat": -30 + self.size * north, "lon": 179 + self.size * east, **self.covariates}

    @property
    def sample(self):
        """Other years of the same world."""
        axis = np.linspace(-1.1, 1.1, 15)
        north, east = np.meshgrid(axis, axis, indexing="ij")
        shapes = np.array([np.ones(east.shape), np.sin(2 * east), north**2])
        fields = 20 + np.tensordot(np.random.default_rng(1).normal(size=(10, 3)), shapes, 1)
        return xr.DataArray(fields, {"member": range(10), "lat": -30 + self.size * axis, "lon": 179 + self.size * axis})

    def fit(self, obs, factor=1.0):
        lat, lon = np.arange(-60.0, 1, 5), np.arange(150.0, 211, 5)
        usual = 5 if "rain" in self.chosen else 17
        options = {
            "history": {"history": True},
            "breaks": {"breaks": True},
            "time_scale": {"time_scale": "auto"},
            "background": {
                "background": factor * xr.DataArray(usual + np.add.outer(lat, lon) / 50, {"lat": lat, "lon": lon})
            },
            "covariate": {"covariates": ["inland"]},
            "weights": {"weights": "weight"},
            "exact": {"exact": ["s1", "s2"]},
            "log": {"transform": "log"},
            "sqrt": {"transform": "sqrt"},
            "bounds": {"bounds": (0, None)},
            "errors": {"errors": "stated"},
            "networks": {"networks": geosph.Networks("is_sensor", reference=False)},
            "covariance": {"covariance": factor * self.sample},
            "rain": {"bounds": (0, None)},
        }
        given = {key: value for name in self.chosen for key, value in options.get(name, {}).items()}
        return geosph.fit(obs, "tas", **given).compute()

    def results(self, fitted, factor=1.0):
        found = {}
        seasons = fitted.resample(time="QS").mean()
        fields = {"field": fitted, "anomalies": fitted.anomalies(), "trend": fitted.trend(), "seasons": seasons}
        for name, field in fields.items():
            both = field.at(**self.points, uncertainty=True)
            both = both.drop_vars("time_bnds").rename(time="season") if field is seasons else both
            found |= {name: both.tas / factor, f"error of {name}": both.tas_std / factor}
        found["mean"] = fitted.at(**self.points, statistic="mean").tas / factor
        found["chance"] = fitted.exceedance(21 * factor).at(**self.points).tas
        return xr.Dataset(found).sortby("time")

    @cached_property
    def fitted(self):
        return self.fit(self.obs)

    @cached_property
    def expected(self):
        return self.results(self.fitted)

    def assert_same(self, found, share=0.05):
        """Tuning stops near its optimum, not at it, so another guise may move a result by a little."""
        for name, expected in self.expected.items():
            size = rms(expected) if "error" in name or name == "trend" else float(expected.std())
            assert rms(found[name] - expected) <= share * size, name


def rms(values):
    """A NaN is not skipped."""
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def in_another_guise(world, folder):
    """In other units, with scaled weights, lazy, and in another order."""
    obs = world.obs.assign(tas=2.54 * world.obs.tas, weight=100 * world.obs.weight, stated=2.54 * world.obs.stated)
    obs = obs.isel(station=np.random.default_rng(0).permutation(STATIONS), time=slice(None, None, -1))
    world.assert_same(world.results(world.fit(obs.chunk(time=19), 2.54), 2.54))


def saved_and_loaded(world, folder):
    world.fitted.save(folder / "fit.nc")
    world.assert_same(world.results(geosph.load_reconstruction(folder / "fit.nc")), share=1e-9)


def means_agree_with_xarray(world, folder):
    early = world.fitted.isel(time=[6, 7])
    grid = early.to_grid(world.size / 10, region=world.region, statistic="mean", **world.covariates).tas
    by_hand = grid.weighted(np.cos(np.radians(grid.lat))).mean(("lat", "lon"))
    assert_allclose(early.area_mean(region=world.region, **world.covariates).tas, by_hand, atol=0.02)
    months = world.expected.field.groupby("time.month")
    assert_allclose(world.expected.anomalies, months - months.mean(), atol=1e-8)
    assert_allclose(world.fitted.climatology().at(**world.points).tas, months.mean(), atol=1e-8)
    days = world.expected.time.dt.days_in_month
    by_hand = (world.expected.field * days).resample(time="QS").sum() / days.resample(time="QS").sum()
    assert_allclose(world.expected.seasons, by_hand, atol=1e-8)


def selections_agree_with_xarray(world, folder):
    for choice in ({"time": [20, 3]}, {"time": 7}, {"time": slice(4, 24, 9)}):
        for name, field in (("field", world.fitted), ("anomalies", world.fitted.anomalies())):
            found = field.isel(choice).at(**world.points, uncertainty=True)
            assert_allclose(found.tas, world.expected[name].isel(choice), atol=1e-7)
            assert_allclose(found.tas_std, world.expected[f"error of {name}"].isel(choice), rtol=1e-5, atol=1e-7)


def members_spread_as_the_error_says(world, folder):
    drawn = world.fitted.isel(time=[6, 7]).sample(60, seed=0).at(**world.points).tas
    assert_allclose(rms(drawn.std("member")), rms(world.expected["error of field"][6:8]), rtol=0.2)
    assert rms(drawn.mean("member") - world.expected.field[6:8]) < 0.3 * rms(drawn.std("member"))


def a_record_grows_into_the_whole(world, folder):
    """The model is the same, so its last slices come back from their reports alone."""
    later = world.obs.isel(time=slice(-2, None), station=np.random.default_rng(0).permutation(STATIONS))
    record = world.fitted.isel(time=slice(-2))
    if {"time_scale", "errors"} <= set(world.chosen):
        with pytest.raises(geosph.GeosphError, match="not kept"):
            record.extend(later)
        return
    grown = record.extend(later.dropna("station", how="all", subset=["tas"]))
    found = grown.at(**world.points, uncertainty=True)
    assert rms(found.tas - world.expected.field) < 1e-4 * rms(world.expected["error of field"])
    assert_allclose(found.tas_std, world.expected["error of field"], rtol=0.01 if "breaks" in world.chosen else 1e-4)


def the_world_is_recovered(world, folder):
    stations = world.fitted.stations
    assert stations.rejected.isel(time=5).sel(station="s8").all()
    if "networks" in world.chosen:
        offset = np.ravel(world.fitted.networks.offset[True])[0]
        assert_allclose(offset, 1.075 if "log" in world.chosen else 0.165 if "sqrt" in world.chosen else 1.5, rtol=0.15)
    if "rough" in world.chosen:
        assert world.fitted._field.fit.local_scale
    if "exact" in world.chosen:
        assert abs(stations.residual.sel(station=["s1", "s2"])).max() < 1e-6
    if "breaks" in world.chosen:
        assert set(world.fitted.breaks["station"]) == {"s1", "s12"}
    if "covariate" in world.chosen and "rain" not in world.chosen:
        ends = world.fitted.at(lat=[-30, -30], lon=[179, 179], covariates={"inland": np.array([-0.5, 0.5])})
        assert_allclose(ends.tas.diff("point").mean(), SLOPE, rtol=0.2)


LAWS = (
    in_another_guise,
    saved_and_loaded,
    means_agree_with_xarray,
    selections_agree_with_xarray,
    members_spread_as_the_error_says,
    a_record_grows_into_the_whole,
    the_world_is_recovered,
)


@pytest.mark.no_cover  # tracing would add a minute
@pytest.mark.parametrize("seed", range(DRAWS + len(FURTHER)), ids=lambda seed: "-".join(draw(seed)))
def test_every_law_holds(seed, tmp_path):
    world = World(seed)
    for law in LAWS:
        law(world, tmp_path)


def test_every_pair_of_options_is_drawn():
    drawn = {pair for seed in range(DRAWS) for pair in combinations(draw(seed), 2)}
    assert set(combinations(OPTIONS, 2)) - drawn == {("log", "sqrt")}
