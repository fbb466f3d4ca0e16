"""Each gridded field here is a constant that says for which time it is valid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dataset, scattered

import geosph
from geosph import GeosphError, GeosphWarning

GRID = {"lat": np.arange(-80.0, 81, 40), "lon": np.arange(0.0, 360, 60)}
MONTHS, DAYS = pd.date_range("2004-01", periods=7, freq="MS"), pd.date_range("2004-02-26", periods=6)


def gridded(values, **coords):
    return (xr.DataArray(values, coords) + xr.DataArray(np.zeros((5, 6)), GRID)).rename("tas")


def with_bounds(field, starts, ends):
    data = field.to_dataset().assign(time_bnds=(("time", "nv"), np.c_[starts, ends]))
    data.time.attrs["bounds"] = "time_bnds"
    data.time.encoding["units"] = "hours since 2000-01-01"
    return data


def reports(times):
    lat, lon = scattered(30)
    noise = np.random.default_rng(0).normal(0, 5, (len(times), 30))
    return dataset(lat, lon, noise).assign_coords(time=times).assign(h=("station", np.cos(lon)))


def as_background(obs, given):
    fitted = geosph.fit(obs, "tas", background=given, smoothing=SMOOTHING)
    return (fitted.at(lat=0, lon=0) - fitted.increment().at(lat=0, lon=0)).tas.values.ravel()


def as_covariate(obs, given):
    fitted = geosph.fit(obs.assign(tas=0 * obs.tas + obs.h), "tas", covariates=["h"], smoothing=0, degree=0)
    given = given.rename(tas="h") if isinstance(given, xr.Dataset) else {"h": given}
    return fitted.at(lat=0, lon=0, covariates=given).tas.values.ravel()


def forecasts(steps):
    field = gridded(np.add.outer(np.arange(6.0), steps), time=DAYS, step=pd.to_timedelta(steps, "D"))
    return field.assign_coords(valid_time=field.time + field.step)


CASES = {
    "stamped at the end": (MONTHS[1:4], with_bounds(gridded(np.arange(6.0), time=MONTHS[1:]), MONTHS[:-1], MONTHS[1:])),
    "stamped in the middle": (MONTHS[1:4], gridded(np.arange(7.0), time=MONTHS + pd.Timedelta(days=14))),
    "days stamped at the end": (DAYS[1:4], with_bounds(gridded(np.arange(5.0), time=DAYS[1:]), DAYS[:-1], DAYS[1:])),
    "360 days": (
        MONTHS[1:4],
        gridded(np.arange(7.0), time=xr.date_range("2004-01-16", periods=7, freq="30D", calendar="360_day")),
    ),
    "reports without leap years": (
        xr.date_range("2004-02", periods=3, freq="MS", calendar="noleap"),
        gridded(np.arange(7.0), time=MONTHS),
    ),
    "one step": (DAYS[1:4], forecasts([1])),
    "a selected step": (DAYS[1:4], forecasts([0, 1]).isel(step=1).drop_vars("valid_time")),
    "one forecast": (DAYS[1:4], forecasts([0, 1, 2, 3, 4]).isel(time=0)),
    "backwards": (DAYS[1:4], gridded(np.arange(6.0), time=DAYS)[::-1].chunk(time=2)),
}


@pytest.mark.parametrize("use", [as_background, as_covariate])
@pytest.mark.parametrize("case", CASES)
def test_a_field_is_matched_by_the_time_that_it_is_valid_for(use, case):
    times, given = CASES[case]
    assert_allclose(use(reports(times), given), [1, 2, 3], atol=1e-9)
    assert_allclose(use(reports(times).isel(time=1), given), [2], atol=1e-9)


def test_a_variable_finds_the_bounds_that_it_left_in_its_file(tmp_path):
    times, given = CASES["stamped at the end"]
    given.to_netcdf(tmp_path / "model.nc")
    with xr.open_dataset(tmp_path / "model.nc") as model:
        assert_allclose(as_background(reports(times), model.tas), [1, 2, 3], atol=1e-9)


def test_what_cannot_be_matched_is_named():
    with pytest.raises(GeosphError, match="several fields that are valid at 2004-02-27"):
        as_background(reports(DAYS[1:4]), forecasts([0, 1]))
    noleap = gridded(np.arange(6.0), time=xr.date_range("2004-02-26", periods=6, calendar="noleap"))
    with pytest.raises(GeosphError, match=r"lacks the time '2004-02-29'.*'noleap'"):
        as_background(reports(DAYS[1:4]), noleap)
    monthly = reports(MONTHS[:2]).assign_coords(time_bnds=(("time", "bnds"), np.c_[MONTHS[:2], MONTHS[1:3]]))
    with pytest.warns(GeosphWarning, match="30 times within the period"):
        as_background(monthly, gridded(np.zeros(70), time=pd.date_range("2004", periods=70)))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_dates_as_text_work_in_any_calendar(calendar):
    obs = reports(xr.date_range("2001", periods=36, freq="MS", calendar=calendar))
    fitted, here = geosph.fit(obs, "tas", smoothing=SMOOTHING).compute(), {"lat": [5], "lon": [5]}
    march = fitted.isel(time=2).at(**here).tas.values
    assert_allclose(fitted.sel(time="2001-03-05", method="nearest").at(**here).tas, march)
    assert_allclose(fitted.at(**here, time=["2001-03-01T00:00"]).tas, march)
    normals = [fitted.climatology(ends).at(**here) for ends in ((2001, 2002), ("2001-01-01", "2002-12-31"))]
    xr.testing.assert_identical(*normals)
