"""Files laid out as the models write them."""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import dataset, scattered, wavy

import geosph
from geosph.core import fibonacci_nodes

NORTH, EAST = {"units": "degree_north"}, {"units": "degree_east"}


def mesh(rows, columns):
    lat, lon = np.meshgrid(np.linspace(-10, 10, rows), np.linspace(150, 230, columns), indexing="ij")
    return lat + (lon - 190) / 90, (lon + 180) % 360 - 180


def wrf():
    data = xr.Dataset({"T2": (("Time", "south_north", "west_east"), np.zeros((2, 50, 20)))})
    for suffix, dims, shape in (
        ("", ("south_north", "west_east"), (50, 20)),
        ("_U", ("south_north", "west_east_stag"), (50, 21)),
        ("_V", ("south_north_stag", "west_east"), (51, 20)),
    ):
        for name, angles, attrs in zip(("XLAT", "XLONG"), mesh(*shape), (NORTH, EAST), strict=True):
            data.coords[name + suffix] = (("Time", *dims), np.stack([angles] * 2).astype("f4"), attrs)
    return data.assign_coords(XTIME=("Time", pd.date_range("2020", periods=2))), mesh(50, 20)


def roms():
    data = xr.Dataset()
    for point, shape in {"psi": (49, 19), "u": (50, 19), "rho": (50, 20), "v": (49, 20)}.items():
        for name, angles, attrs in zip(("lat", "lon"), mesh(*shape), (NORTH, EAST), strict=True):
            data[f"{name}_{point}"] = ((f"eta_{point}", f"xi_{point}"), angles, attrs)
    return data.assign(u=0 * data.lat_u.drop_attrs(), ubar=0 * data.lat_u.drop_attrs()), mesh(50, 20)


def nemo():
    data = xr.Dataset()
    for point, shift in (("u", 0.3), ("t", 0), ("v", 0.1)):
        for name, angles in zip(("gphi", "glam"), mesh(50, 20), strict=True):
            data[name + point] = (("t", "y", "x"), angles[None] + shift)
    return data, mesh(50, 20)


def nemo_output():
    lat, lon = mesh(50, 20)
    coords = {
        "nav_lat": (("y", "x"), lat, {"units": "degrees_north"}),
        "nav_lon": (("y", "x"), lon, {"units": "degrees_east"}),
    }
    return xr.Dataset({"tos": (("time_counter", "y", "x"), np.zeros((1, 50, 20)))}, coords), (lat, lon)


def unstructured(names, attrs):
    data = xr.Dataset()
    for (lat, lon), count in zip(names, (900, 600, 1300), strict=True):
        for name, angles, word in zip((lat, lon), fibonacci_nodes(count), ("latitude", "longitude"), strict=True):
            data[name] = (f"n{count}", np.radians(angles % 360 if word == "longitude" else angles), attrs(word))
    return data, fibonacci_nodes(600)


MODELS = {
    "WRF": wrf,
    "ROMS": roms,
    "NEMO mesh": nemo,
    "NEMO": nemo_output,
    "ICON": lambda: unstructured(
        [(f"{c}lat", f"{c}lon") for c in "vce"], lambda word: {"standard_name": word, "units": "radian"}
    ),
    "MPAS": lambda: unstructured([(f"lat{c}", f"lon{c}") for c in ("Vertex", "Cell", "Edge")], lambda word: {}),
}


@pytest.fixture(scope="module")
def exact_fit():
    lat, lon = scattered(80)
    return geosph.fit(dataset(lat, lon, wavy(lat, lon)), "tas", smoothing=0, degree=3).compute()


def blank_share(ax):
    return np.ma.getmaskarray(np.ma.masked_invalid(ax.images[0].get_array())).mean()


@pytest.mark.parametrize("model", MODELS)
def test_a_models_file_gives_the_centres_of_its_cells(exact_fit, model, tmp_path):
    data, (lat, lon) = MODELS[model]()
    data.to_netcdf(tmp_path / "model.nc")
    for like in (data, tmp_path / "model.nc"):
        grid = exact_fit.to_grid(like=like)
        assert_allclose(grid.tas[0], wavy(lat, lon), atol=1e-4)
    geosph.write_netcdf(grid, tmp_path / "grid.nc")
    assert blank_share(geosph.plot_map(xr.load_dataset(tmp_path / "grid.nc"), region=(155, 225, -8, 8))) == 0


def test_oblong_cells_leave_no_holes_in_a_background(exact_fit):
    background = exact_fit.to_grid(like=nemo_output()[0]).tas.isel(time=0, drop=True)
    lat, lon = np.random.default_rng(0).uniform([[-8], [155]], [[8], [225]], (2, 60))
    fitted = geosph.fit(dataset(lat, lon, wavy(lat, lon)), "tas", background=background, smoothing=0, degree=0)
    assert fitted.diagnostics.n_used == 60


@pytest.mark.parametrize("style", ["filled", "contours"])
def test_cells_off_the_earth_can_be_drawn_in_a_subfigure(exact_fit, style):
    grid = exact_fit.to_grid(3e5, crs="+proj=ortho +lat_0=40", region=(-7e6, 7e6, -7e6, 7e6))
    ax = plt.figure(layout="constrained").subfigures(1, 2)[1].add_subplot(projection=ccrs.PlateCarree())
    assert geosph.plot_map(grid, ax=ax, style=style, region=(-40, 40, 10, 70)) is ax
    assert style == "contours" or blank_share(ax) == 0


@pytest.mark.parametrize(
    ("projection", "region"),
    [
        ("north-polar", (-180, 180, 0, 90)),
        ("south-polar", (-180, 180, -90, 20)),
        ("north-polar", (-80, -10, 55, 85)),
        ("orthographic", (0, 30, 35, 60)),
    ],
)
def test_a_map_shows_the_region_that_was_asked_for(exact_fit, projection, region):
    ax = geosph.plot_map(exact_fit.to_grid(5), projection=projection, region=region)
    lon, lat = np.meshgrid(np.linspace(*region[:2], 73), np.linspace(*region[2:], 9))
    x, y, _ = ax.projection.transform_points(ccrs.PlateCarree(), lon.ravel(), lat.ravel()).T
    assert_allclose([*ax.get_xlim(), *ax.get_ylim()], [x.min(), x.max(), y.min(), y.max()], rtol=0.01, atol=1e4)


@pytest.mark.parametrize("shear", [0.25, 0], ids=["curvilinear", "the same"])
def test_the_positions_of_the_cells_overrule_nominal_axes(fitted, shear):
    y, x = np.linspace(43, 50, 5), np.linspace(4, 14, 6)
    lat, lon = np.meshgrid(y, x, indexing="ij")
    lat = lat + shear * lon
    cells = {"geolat": (("yh", "xh"), lat, NORTH), "geolon": (("yh", "xh"), lon, EAST)}
    grid = fitted.to_grid(like=xr.Dataset(cells, {"yh": ("yh", y, NORTH), "xh": ("xh", x, EAST)}))
    assert_allclose(grid.tas.values.reshape(5, -1), fitted.at(lat=lat.ravel(), lon=lon.ravel()).tas)
    assert ("geolat" in grid.coords) == bool(shear)


def test_a_projection_of_another_planet_is_refused(fitted):
    with pytest.raises(geosph.GeosphError, match="cannot be placed on the Earth"):
        fitted.to_grid(100_000, crs="+proj=eqc +R=3396190 +units=m")
