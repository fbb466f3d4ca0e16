"""Maps ask what they show."""

import cartopy.crs as ccrs
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.collections import LineCollection, PathCollection
from numpy.testing import assert_allclose
from support import dated, region, weather

import geosph

BOX = (0, 20, 40, 55)


def field(values, **attrs):
    lon = np.arange(0.5, 20)
    return xr.DataArray(
        np.tile(np.interp(lon, (0.5, 19.5), values), (15, 1)),
        {"lat": np.arange(40.5, 55), "lon": lon},
        name="x",
        attrs=attrs,
    )


@pytest.fixture(scope="module")
def monthly():
    lat, lon = region(40)
    return geosph.fit(dated(lat, lon, 15 + weather(36, 0.1)(lat, lon)), "tas").compute()


@pytest.mark.parametrize("options", [{}, {"levels": 8}, {"vmax": 500}], ids=str)
@pytest.mark.parametrize("values", [(80, 130), (20, 420)])
def test_a_percentage_starts_at_0_and_is_centred_on_100(values, options):
    norm = (
        geosph.plot_map(field(values, long_name="rain as a percentage of normal", units="%"), **options).images[0].norm
    )
    assert norm.vmin == 0
    assert norm.vmax >= 0.99 * values[1]
    assert_allclose(np.mean(norm([99.9, 100.1])) / (255 if "levels" in options else 1), 0.5, atol=0.06)


@pytest.mark.parametrize(("units", "turn"), [("degree", 360), ("radian", 2 * np.pi)])
def test_a_direction_has_the_whole_circle_and_no_stripe_at_north(units, turn):
    northerly = (field((-0.05, 0.05)) % 1 * turn).assign_attrs(standard_name="wind_from_direction", units=units)
    image = geosph.plot_map(northerly).images[0]
    assert (image.norm.vmin, image.norm.vmax) == (0, turn)
    assert np.nanmax(abs((image.get_array() / turn + 0.5) % 1 - 0.5)) < 0.051


@pytest.mark.parametrize(
    ("name", "has_lines"),
    [("air_pressure_at_mean_sea_level", True), ("geopotential_height", True), ("air_temperature", False)],
)
def test_pressure_and_height_get_labelled_contours(name, has_lines):
    ax = geosph.plot_map(field((990, 1030), standard_name=name))
    assert len(ax.images) == 1
    assert any(990 <= float(text.get_text()) <= 1030 for text in ax.texts) == has_lines


def dots(ax):
    (drawn,) = (own for own in ax.collections if isinstance(own, PathCollection))
    assert len(drawn.get_offsets()) == 40
    return drawn.get_array()


def test_dots_show_the_quantity_of_the_field_or_nothing(monthly):
    grid = monthly.to_grid(1, region=BOX, uncertainty=True).compute()
    in_kelvin = (grid.tas[4] + 273.15).assign_attrs(units="K")
    assert_allclose(dots(geosph.plot_map(in_kelvin, stations=monthly.stations)), monthly.stations.observed[4] + 273.15)
    for other in (
        monthly.anomalies().isel(time=4),
        monthly.trend(),
        monthly.climatology().isel(time=4),
        monthly.resample(time="YS").mean().isel(time=1),
        monthly.exceedance(15).to_grid(1, region=BOX).isel(time=4),
        grid.tas_std[4],
        grid.tas[4].copy(data=(grid.tas[4] - grid.tas.mean("time")).values),
    ):
        assert dots(geosph.plot_map(other, stations=monthly.stations)) is None


def test_a_title_is_not_fooled_by_xarray(monthly, tmp_path):
    grid = monthly.to_grid(2, region=BOX).tas.compute()
    geosph.write_netcdf(grid.resample(time="YS").mean(), tmp_path / "years.nc")
    for shown, title in (
        (grid.resample(time="YS").mean(), "1991"),
        (xr.load_dataset(tmp_path / "years.nc"), "1991"),
        (grid.resample(time="QS-DEC").mean()[1:3], "MAM 1991"),
        (grid[::12], "January 1991"),
    ):
        assert geosph.plot_panels(shown).axes[0].get_title() == title


def test_provinces_add_lines():
    counts = [
        sum(
            len(own.get_segments())
            for own in geosph.plot_map(field((0, 1)), provinces=shown).collections
            if isinstance(own, LineCollection)
        )
        for shown in (False, True)
    ]
    assert counts[1] > counts[0] + 200


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_the_colour_bar_covers_no_label(monthly, layout):
    figure, axes = plt.subplots(2, 2, subplot_kw={"projection": ccrs.PlateCarree()}, figsize=(8, 7), layout=layout)
    geosph.plot_map(monthly.isel(time=0).to_grid(1, region=(0, 10, 40, 55)), ax=axes[0, 0], stations=monthly.stations)
    figure.draw_without_rendering()
    assert figure.axes[-1].bbox.y1 <= axes[0, 0].get_tightbbox().y0


def test_means_are_painted_on_their_polygons(monthly):
    table = geopandas.GeoDataFrame(
        {"name": ["west", "east"]}, geometry=[shapely.box(2, 42, 10, 50), shapely.box(10, 42, 18, 50)]
    )
    means = monthly.area_mean(mask=table.set_index("name")).isel(time=3, region=[1, 0])
    ax = geosph.plot_map(means, polygons=table)
    pixels = ax.images[0].get_array()
    assert_allclose(pixels[len(pixels) // 2, [700, 200]], means.tas)
    assert ax.get_title() == "April 1991"
    with pytest.raises(geosph.GeosphError, match="polygons="):
        geosph.plot_map(means)
