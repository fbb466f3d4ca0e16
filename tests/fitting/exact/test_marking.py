"""The exact set, through what people do to a Dataset."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, city, series

import geosph
from geosph import GeosphError, GeosphWarning


def exact_ids(obs, **options):
    flags = geosph.fit(obs, "tas", smoothing=SMOOTHING, **options).stations.exact.any("time")
    return sorted(flags.station.values[flags.values])


def through_files(obs, folder):
    for i, part in enumerate((obs.isel(time=[0, 1], station=slice(99)), obs.isel(time=[2, 3], station=slice(1, 99)))):
        part.to_netcdf(folder / f"{i}.nc")
    return str(folder / "*.nc")


CHANGES = {
    "kelvin": lambda obs, _: obs + 273.15,
    "anomalies": lambda obs, _: obs - obs.mean("time") + 1e-3 * obs,
    "where": lambda obs, _: obs.where(obs.tas > -50, 1),
    "resample": lambda obs, _: obs.resample(time="QS").sum(min_count=1),
    "concat": lambda obs, _: xr.concat([obs.isel(station=slice(2, None)), obs.isel(station=slice(2))], "station"),
    "files": lambda obs, folder: 2 * geosph.open_observations(through_files(obs, folder)),
    "open_mfdataset": lambda obs, folder: xr.open_mfdataset(
        through_files(obs, folder),
        combine="nested",
        concat_dim="time",
        join="outer",
        coords="different",
        compat="equals",
        data_vars="all",
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_exact_set_survives(change, tmp_path):
    marked = geosph.mark_exact(series(gaps=0), ["s0", "s7"])
    assert exact_ids(CHANGES[change](marked, tmp_path)) == ["s0", "s7"]


@pytest.mark.parametrize("change", [lambda obs: obs + 1, lambda obs: obs * 0.1, lambda obs: obs.coarsen(time=5).mean()])
def test_one_that_changes_in_time_is_refused_once_it_is_spoilt(obs, change):
    marked = geosph.mark_exact(obs, (obs.station == "s7") & (obs.time > obs.time[1]))
    with pytest.raises(GeosphError, match="true or false"):
        exact_ids(change(marked))


@pytest.mark.parametrize(
    "form",
    [
        lambda mask, times: mask,
        lambda mask, times: mask.astype(int).rename_axis("station").to_xarray(),
        lambda mask, times: pd.DataFrame([mask] * len(times), times),
        lambda mask, times: mask.to_dict(),
    ],
)
def test_numbers_find_their_ids_and_strangers_are_named(form):
    obs = series(stations=30, gaps=0).assign_coords(station=[f"{number:05}" for number in range(9985, 10015)])
    mask = pd.Series(False, pd.Index(range(9985, 10016), name="wmo"))
    mask[[9990, 10001]] = True
    assert exact_ids(obs, exact=form(mask, obs.time.values)) == ["09990", "10001"]
    mask[10015] = True
    with pytest.warns(GeosphWarning, match="No station has the id '10015'"):
        exact_ids(obs, exact=form(mask, obs.time.values))


@pytest.mark.parametrize("transform", ["log", "sqrt"])
@pytest.mark.parametrize("options", [{}, {"smoothing": 0, "degree": 3}, {"history": True}, "town"], ids=str)
def test_the_mean_matches_exact_stations_too(transform, options):
    obs = series(stations=60, slices=8, gaps=0, noise=0.5).assign_coords(time=np.arange(2001, 2009))
    obs, options = (city()[0], {}) if options == "town" else (obs, options)
    fitted = geosph.fit(obs, "tas", exact=["s1", "s2"], transform=transform, **options)
    assert_allclose(fitted.at(lat=obs.lat[1:3], lon=obs.lon[1:3], statistic="mean").tas, obs.tas[:, 1:3], rtol=1e-7)


def test_a_selector_takes_positions_that_are_repeated_in_time_but_none_that_move(obs):
    repeated = obs.assign_coords(lat=obs.lat + 0 * obs.tas, lon=obs.lon + 0 * obs.tas)  # missing where a report is
    expected = geosph.mark_exact(obs, geosph.Fekete(2)).exact
    np.testing.assert_array_equal(geosph.mark_exact(repeated, geosph.Fekete(2)).exact, expected)
    with pytest.raises(geosph.GeosphError, match="do not move"):
        geosph.mark_exact(repeated.assign_coords(lon=repeated.lon + 0.01 * obs.tas), geosph.Fekete(2))
