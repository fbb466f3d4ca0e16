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
