import os

import pytest
import xarray as xr
from click.testing import CliRunner

import geosph
from geosph import GeosphError
from geosph.cli import main


@pytest.fixture
def store(obs, tmp_path, monkeypatch):
    """a.zarr, with the groups obs and other."""
    monkeypatch.chdir(tmp_path)
    for group in ("obs", "other"):
        obs.assign_coords(station=obs.station.astype(object)).to_zarr("a.zarr", group=group, consolidated=False)
    return tmp_path / "a.zarr"


def everything(folder):
    return sorted((path, path.is_file() and path.read_bytes()) for path in folder.rglob("*"))


def fit_to(source, *outputs):
    return CliRunner().invoke(
        main, ["fit", source, "--smoothing", "0", "--degree", "2", "--resolution", "30", *outputs]
    )


@pytest.mark.parametrize(
    ("source", "output", "words"),
    [
        ("a.zarr/obs", "a.zarr", "holds an input"),
        ("a.zarr/obs", "whole.zarr", "holds an input"),
        ("group.zarr", "a.zarr", "holds an input"),
        ("a.zarr/obs", "group.zarr", "is an input"),
        ("a.zarr/obs", "a.zarr/obs/grid.zarr", "lies inside an input"),
        ("a.zarr/obs", "group.zarr/tas/grid.nc", "lies inside an input"),
        ("b.zarr/through", "b.zarr", "holds an input"),
    ],
)
def test_no_output_touches_an_input(store, source, output, words):
    os.symlink("a.zarr", "whole.zarr")
    os.symlink("a.zarr/obs", "group.zarr")
    xr.Dataset().to_zarr("b.zarr", consolidated=False)
    os.symlink("../a.zarr/obs", "b.zarr/through")
    before = everything(store.parent)
    assert words in fit_to(source, "-o", output).output
    assert everything(store.parent) == before


def test_a_write_removes_only_what_it_replaces(store, fitted):
    grid, before = fitted.to_grid(30), everything(store / "other")
    with pytest.raises(GeosphError, match="also holds 'obs', 'other'"):
        geosph.write_zarr(grid, store)
    for _ in range(2):
        assert fit_to("a.zarr/obs", "-o", "a.zarr/grid.zarr").exit_code == 0
    assert everything(store / "other") == before
    assert (
        "inside the other" in fit_to("a.zarr/obs", "-o", "a.zarr/grid.zarr", "--save", "a.zarr/grid.zarr/f.nc").output
    )
    (store / "grid.zarr" / "notes.txt").touch()
    with pytest.raises(GeosphError, match=r"also holds 'notes\.txt'"):
        geosph.write_zarr(grid, store / "grid.zarr")


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("name", ["grid.tif", "grid.nc", "grid.csv"])
def test_a_full_disk_leaves_the_earlier_file(fitted, tmp_path, name, share):
    resource = pytest.importorskip("resource")
    write = {"tif": geosph.write_geotiff, "nc": geosph.write_netcdf, "csv": geosph.write_csv}[name.split(".")[1]]
    grid, path = fitted.to_grid(4).compute(), tmp_path / name
    write(grid, path)
    good, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(good)), limits[1]))
    try:
        with pytest.raises(GeosphError, match="earlier file is unchanged"):
            write(grid, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert everything(tmp_path) == [(path, good)]


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize(
    "handle",
    [
        lambda opened: opened,
        lambda opened: opened.load(),
        lambda opened: opened.assign(tas=opened.tas + 273.15).isel(time=[0]),
        lambda opened: geosph.open_observations(opened),
    ],
    ids=["lazy", "loaded", "changed", "read"],
)
def test_every_file_behind_open_mfdataset_is_protected(obs, tmp_path, suffix, handle):
    obs, paths = obs.assign_coords(station=obs.station.astype(object)), [tmp_path / f"{i}.{suffix}" for i in range(3)]
    for i, path in enumerate(paths):
        part = obs.isel(time=[i])
        part.to_netcdf(path) if suffix == "nc" else part.to_zarr(path, consolidated=False)
    write = geosph.write_netcdf if suffix == "nc" else geosph.write_zarr
    options = {} if suffix == "nc" else {"engine": "zarr", "consolidated": False}
    with xr.open_mfdataset(paths, coords="minimal", compat="override", data_vars="minimal", **options) as opened:
        grid = geosph.fit(handle(opened), "tas", smoothing=0, degree=2).to_grid(30)
        for path in paths:
            with pytest.raises(GeosphError, match="is an input"):
                write(grid, path)
        write(grid, tmp_path / f"grid.{suffix}")
