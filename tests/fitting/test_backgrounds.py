"""A background's own heights, and its times."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph

LAT, LON = region(110, box=(6, 14, 44, 48))
NORTH, EAST = np.arange(43, 49.1, 0.125), np.arange(5, 15.1, 0.125)
CELLS = [axis.ravel() for axis in np.meshgrid(NORTH, EAST, indexing="ij")]
AIR, MASSIFS = weather(3, 0.02), weather(1, 0.012, seed=1)
ABOVE = np.random.default_rng(0).normal(0, 300, 110)


def ground(lat, lon):
    return 1500 + 450 * MASSIFS(lat, lon)[0]


HEIGHTS = ground(LAT, LON) + ABOVE
TRUTH = 15 + 2 * AIR(LAT, LON) - 0.0065 * HEIGHTS
OBS = dated(LAT[:60], LON[:60], TRUTH[:, :60].round(1), "h", elevation=HEIGHTS[:60])
OROGRAPHY = xr.DataArray(ground(*CELLS).reshape(len(NORTH), -1), {"lat": NORTH, "lon": EAST})
FORECAST = xr.DataArray(
    (15 + 2 * AIR(*CELLS) - 0.0065 * ground(*CELLS)).reshape(3, len(NORTH), -1),
    {"time": OBS.time, "lat": NORTH, "lon": EAST},
    name="tas",
    attrs={"units": "degC"},
)
WITHHELD = {"lat": LAT[60:], "lon": LON[60:], "covariates": {"elevation": HEIGHTS[60:]}}


def from_a_file(folder):
    FORECAST.to_dataset().assign(orog=OROGRAPHY).to_netcdf(folder / "model.nc")
    return xr.load_dataset(folder / "model.nc").tas.sel(lon=slice(5.5, None))


MODELS = {
    "in its Dataset": lambda _: FORECAST.to_dataset().assign(
        h=OROGRAPHY.assign_attrs(standard_name="surface_altitude")
    ),
    "as geopotential": lambda _: FORECAST.to_dataset().assign(
        z=(9.80665 * OROGRAPHY.broadcast_like(FORECAST)).assign_attrs(standard_name="geopotential", units="m**2 s**-2")
    ),
    "as a coordinate": lambda _: FORECAST.assign_coords(elevation=(OROGRAPHY / 1000).assign_attrs(units="km")),
    "in its file": from_a_file,
}


@pytest.mark.parametrize("model", MODELS)
def test_the_covariate_is_the_height_above_the_orography(model, tmp_path):
    fitted = geosph.fit(OBS, "tas", covariates=["elevation"], background=MODELS[model](tmp_path))
    fitted.save(tmp_path / "fit.nc")
    saved = geosph.load_reconstruction(tmp_path / "fit.nc")
    assert rms(saved.at(**WITHHELD).tas - TRUTH[:, 60:]) < 0.05
    assert rms(saved.increment().at(**WITHHELD).tas + 0.0065 * ABOVE[60:]) < 0.05


def test_without_an_orography_it_warns():
    with pytest.warns(geosph.GeosphWarning, match="no orography"):
        geosph.fit(OBS, "tas", covariates=["elevation"], background=FORECAST)


def hourly(hours, name="tas", **calendar):
    """Reports for 13 hours, and a background at some of them. Both are the square of the hour."""
    times = xr.date_range("2001", periods=13, freq="h", **calendar)
    obs = dated(LAT, LON, np.arange(13.0)[:, None] ** 2 + AIR(LAT, LON)[0] ** 2, name=name).assign_coords(time=times)
    coords = {"time": times[hours], "lat": np.arange(40.0, 80), "lon": np.arange(0.0, 90)}
    return obs, xr.DataArray(np.square(hours, dtype=float)[:, None, None] + np.zeros((40, 90)), coords)


@pytest.mark.parametrize("form", ["dates", "noleap", "forecast"])
def test_a_background_is_interpolated_between_its_times(form):
    hours = [0, 3, 6, 9, 12]
    obs, model = hourly(hours, **({"calendar": "noleap", "use_cftime": True} if form == "noleap" else {}))
    if form == "forecast":
        steps = model.time - model.time[0]
        model = model.rename(time="step").assign_coords(step=steps.values, time=model.time.values[0])
    fitted = geosph.fit(obs, "tas", background=model)
    found = fitted.at(lat=75, lon=80).tas - fitted.increment().at(lat=75, lon=80).tas
    assert_allclose(found.squeeze(), np.interp(np.arange(13), hours, np.square(hours)), atol=1e-9)


@pytest.mark.filterwarnings("ignore:By its name")
@pytest.mark.parametrize(
    ("hours", "name"), [([0, 2, 4, 10, 12], "tas"), ([0, 3, 6, 9], "tas"), ([0, 3, 6, 9, 12], "precip")]
)
def test_but_not_across_a_gap_nor_beyond_its_end_nor_for_rain(hours, name):
    obs, model = hourly(hours, name)
    with pytest.raises(geosph.GeosphError, match="lacks the time"):
        geosph.fit(obs, name, background=model)
