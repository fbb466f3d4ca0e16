import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import SMOOTHING, series

import geosph
from geosph import GeosphError

VERSION_1 = Path(__file__).parents[2] / "data" / "fit_v1.nc"


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 0, "degree": 3},
        {"smoothing": replace(SMOOTHING, slopes=((0.0, 1e-8),)), "covariates": ["elevation"], "transform": "sqrt"},
    ],
)
def test_a_loaded_fit_does_all_that_the_original_did(tmp_path, monkeypatch, options, lazy):
    monkeypatch.setattr("geosph.reconstruction.saving.storage.LAZY_BYTES", 0 if lazy else 1e9)
    obs = series().assign_coords(elevation=("station", np.arange(300.0)), station=[f"Ø/{i}" for i in range(300)])
    obs["time"] = xr.date_range("2000", periods=5, calendar="noleap", use_cftime=True)
    fitted = geosph.fit(obs, "tas", exact=["Ø/0"], **options)
    fitted.save(tmp_path / "fit.nc")
    loaded = geosph.load_reconstruction(tmp_path / "fit.nc")
    assert loaded.smoothing == fitted.smoothing
    for result in (
        lambda f: f.to_grid(30, uncertainty=True, max_distance_km=800),
        lambda f: f.stations,
        lambda f: f.diagnostics,
        lambda f: f.coefficients,
    ):
        xr.testing.assert_identical(result(loaded).compute(), result(fitted).compute())
    with pytest.raises(GeosphError, match="never overwritten"):
        geosph.write_netcdf(loaded.to_grid(30), tmp_path / "fit.nc")


def test_one_derived_slice_round_trips(fitted, tmp_path):
    derived = fitted.isel(time=1).truncate(4).laplacian()
    derived.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(geosph.load_reconstruction(tmp_path / "fit.nc").to_grid(30), derived.to_grid(30))


def test_a_version_1_file_opens():
    """The file is a fit of support.series(stations=40, slices=2), with elevation and station s0 exact."""
    loaded, obs = geosph.load_reconstruction(VERSION_1), series(stations=40, slices=2)
    found = loaded.at(lat=obs.lat, lon=obs.lon, covariates={"elevation": 10.0 * np.arange(40)}, uncertainty=True)
    np.testing.assert_allclose(loaded.stations.observed, obs.tas)
    np.testing.assert_allclose(found.tas.values[obs.tas.notnull()], loaded.stations.fitted.values[obs.tas.notnull()])
    assert found.tas_std[0, 0] < 1e-4 < 0.05 < found.tas_std[0, 1]
    assert (loaded.degree, loaded.smoothing.slopes) == (6, ((100.0, 1e-8),))


def test_other_files_get_a_clear_message(tmp_path):
    newer = shutil.copy(VERSION_1, tmp_path)
    with netCDF4.Dataset(newer, "a") as file:
        file.geosph_fit_format = 4
    with pytest.raises(GeosphError, match=r"format version 4.*Upgrade"):
        geosph.load_reconstruction(newer)
    for sample in ("ships", "synop"):
        with pytest.raises(GeosphError, match="not a saved fit"):
            geosph.load_reconstruction(geosph.sample_path(sample))


@pytest.fixture
def edited(tmp_path):
    """Save some fits, change their files with xarray, and load the result."""

    def edit(change, *fits):
        for i, fitted in enumerate(fits):
            fitted.save(tmp_path / f"{i}.nc") if hasattr(fitted, "save") else shutil.copy(fitted, tmp_path / f"{i}.nc")
        change(*(xr.load_dataset(tmp_path / f"{i}.nc") for i in range(len(fits)))).to_netcdf(tmp_path / "edited.nc")
        return geosph.load_reconstruction(tmp_path / "edited.nc")

    return edit


def joined(*parts):
    return xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")


@pytest.mark.parametrize("times", [[40, 3], 7, slice(10, 20)])
def test_a_file_cut_in_time_loads_rightly(climate, edited, times):
    found = edited(lambda data: data.isel(time=times), climate)
    xr.testing.assert_allclose(*(f.to_grid(45, uncertainty=True) for f in (found, climate.isel(time=times))))


def test_parts_of_one_fit_can_be_joined(climate, edited):
    found = edited(joined, climate.isel(time=slice(30)), climate.isel(time=slice(30, None)))
    xr.testing.assert_allclose(found.anomalies().to_grid(45), climate.anomalies().to_grid(45))


def test_a_file_whose_arrays_no_longer_belong_together_is_refused(fitted, climate, obs, edited):
    other = geosph.fit(obs, "tas", exact=["s0", "s100"], smoothing=replace(SMOOTHING, kappa=9)).isel(time=[4])
    released = Path(__file__).parents[2] / "compatibility" / "0.2"
    for change, *fits in (
        (joined, fitted.isel(time=[0]), other),
        (lambda data: data.isel(station=slice(99)), fitted),
        (lambda data: data.sortby("lat"), fitted),
        (lambda data: data.drop_vars("surface_level"), fitted),
        (lambda data: data.isel(time=slice(None, None, -1)), climate.anomalies((2001, 2002))),
        (lambda data: data.isel(station=slice(30)), released / "closed.nc"),
        (lambda a, b: joined(a, b.assign_coords(time=b.time + np.timedelta64(99, "D"))), *[released / "sqrt.nc"] * 2),
    ):
        with pytest.raises(GeosphError, match=r"edited\.nc is a saved fit with parts missing or changed"):
            edited(change, *fits)
