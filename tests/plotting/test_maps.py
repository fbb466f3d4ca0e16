import calendar

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import geosph
from geosph import GeosphError

pytestmark = pytest.mark.usefixtures("offline")


def pixel(ax, lat, lon):
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(ax.projection.transform_point(lon, lat, ccrs.PlateCarree()))
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][int(y), int(x), :3].astype(int)


@pytest.fixture
def grid(fitted):
    return fitted.to_grid(5, uncertainty=True)


@pytest.mark.parametrize(
    ("projection", "lat", "lon"),
    [
        ("robinson", -25, -140),
        ("platecarree", -25, 179),
        ("orthographic", 25, -35),
        ("north-polar", 89, 170),
        ("south-polar", -89, 10),
        (ccrs.Mollweide(central_longitude=150), -45, 180),
    ],
)
def test_each_projection_shows_the_right_colour_with_no_seam_or_hole(fitted, grid, projection, lat, lon):
    ax = geosph.plot_map(grid.tas[0], projection=projection)
    for artist in (*ax.artists, *ax.collections):
        artist.remove()
    expected = ax.images[0].to_rgba(fitted.at(lat=lat, lon=lon).tas.values[0, 0], bytes=True)[:3]
    assert np.abs(pixel(ax, lat, lon) - expected).max() < 8
    assert ax.figure.axes[1].get_xlabel() == "air temperature (°C)"


def test_stations_share_the_scale_and_have_a_legend(fitted, grid):
    ax = geosph.plot_map(grid.isel(time=0), stations=fitted.stations, hatch=0.1)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == ["station", "exact", "rejected"]
    dots = {artist.get_label(): artist for artist in ax.collections}
    assert dots["station"].norm is ax.images[0].norm
    assert len(dots["rejected"].get_offsets()) == 1
    assert any(getattr(artist, "hatches", None) == ["////"] for artist in ax.collections)


def test_anomalies_are_centred(grid):
    image = geosph.plot_map((grid.tas[0] - 12).rename("tas_anomaly")).images[0]
    assert (image.cmap.name, image.norm.vmin) == ("RdBu_r", -image.norm.vmax)


def test_a_region_across_the_date_line_on_the_users_axes(fitted):
    ax = plt.axes(projection=ccrs.PlateCarree(central_longitude=180))
    assert (
        geosph.plot_map(
            fitted.to_grid(1, region=(160, -160, 0, 30)).isel(time=0), ax=ax, style="contours", colorbar=False
        )
        is ax
    )
    np.testing.assert_allclose([*ax.get_xlim(), *ax.get_ylim()], [-19.5, 19.5, 0.5, 29.5], atol=1e-3)
    assert ax.texts


@pytest.mark.filterwarnings("ignore:Glyph")
def test_text_stays_text(grid):
    text = r"cost in $\nonsense{$ Δ 気温"
    ax = geosph.plot_map(grid.tas[0].assign_attrs(long_name=text), title=text)
    ax.figure.canvas.draw()
    assert (ax.get_title(), ax.title.get_parse_math()) == (text, False)


def test_panels_share_one_colour_bar(fitted, grid):
    figure = geosph.plot_panels(grid, stations=fitted)
    assert [ax.get_title() for ax in figure.axes[:5]] == [f"{month} 2020" for month in calendar.month_name[1:6]]
    assert (len(figure.axes), len({id(ax.images[0].norm) for ax in figure.axes[:5]})) == (6, 1)


def test_gif(grid, tmp_path):
    geosph.write_gif(grid.tas[:3], tmp_path / "tas.gif")
    with Image.open(tmp_path / "tas.gif") as gif:
        assert gif.n_frames == 3
    assert not plt.get_fignums()


def test_residuals_and_diagnostics(fitted):
    drawn = geosph.plot_residuals(fitted.isel(time=0)).collections
    assert max(c.norm.vmax for c in drawn if c.get_array() is not None) < 1  # the gross error sets no scale
    assert {"Residuals", "Spectrum", "Reports in each slice"} < {
        ax.get_title() for ax in geosph.plot_diagnostics(fitted).axes
    }


def test_a_blank_slice_and_a_curvilinear_grid_draw(grid):
    assert geosph.plot_map(grid.tas[0] * np.nan).images[0].get_array().mask.all()
    lat, lon = (axis.values for axis in xr.broadcast(grid.lat, grid.lon))
    curved = xr.DataArray(grid.tas[0].values, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))
    assert not np.ma.is_masked(geosph.plot_map(curved).images[0].get_array())


def test_bad_requests(grid):
    for field, options, words in (
        (grid.tas, {}, "one slice"),
        (grid.tas[0], {"ax": plt.axes()}, "cartopy axes"),
        (grid.tas[0], {"hatch": True}, "uncertainty=True"),
        (grid.tas[0], {"projection": "flat"}, "no projection"),
    ):
        with pytest.raises(GeosphError, match=words):
            geosph.plot_map(field, **options)


def bar_labels(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.figure.axes[-1].get_xticklabels()]


def test_rain_starts_at_zero_and_is_blank_where_dry(grid):
    ax = geosph.plot_map(np.maximum(grid.tas[0] - 20, 0).drop_attrs().rename("precip"))
    assert (ax.images[0].norm.vmin, list(pixel(ax, -45, -135))) == (0, [255, 255, 255])


def test_a_field_of_many_decades_gets_a_logarithmic_scale(grid):
    assert {"0.01", "1", "100"} < set(bar_labels(geosph.plot_map(10 ** (grid.tas[0].drop_attrs() / 3 - 5))))


def test_constant_and_empty_fields_draw_plainly(grid):
    assert bar_labels(geosph.plot_map(0 * grid.tas[0] + 7, style="contours")) == ["7"]
    assert bar_labels(geosph.plot_map(np.nan * grid.tas[0])) == []


def test_longitudes_are_labelled_across_the_date_line(grid):
    ax = geosph.plot_map(grid.tas[0], region=(165, -165, -30, -10))
    ax.figure.canvas.draw()
    assert {"170°E", "180°", "170°W"} <= {text.get_text() for text in ax.artists[0].label_artists if text.get_visible()}


def test_arrows_point_where_the_wind_blows_on_any_projection(grid):
    """At 90°E on a map of the north, east is up."""
    wind = xr.Dataset({"u": 0 * grid.tas[0] + 10, "v": 0 * grid.tas[0]}).drop_attrs()
    ax = geosph.plot_map(grid.tas[0], wind=wind, projection="north-polar")
    (arrows,) = (artist for artist in ax.collections if hasattr(artist, "U"))
    nearest = np.hypot(arrows.X - 3e6, arrows.Y).argmin()
    np.testing.assert_allclose([arrows.U[nearest], arrows.V[nearest]], [0, 10], atol=1)


def test_pictures_of_a_climate_series(climate):
    trend = geosph.plot_map(climate.trend().to_grid(10, uncertainty=True), hatch=True)
    assert trend.get_legend().get_texts()[0].get_text() == "not significant at 5%"
    assert geosph.plot_map(climate.isel(time=6).to_grid(10)).get_title() == "July 2001"
    means = climate.anomalies().area_mean(uncertainty=True)
    np.testing.assert_allclose(geosph.plot_series(means).lines[0].get_ydata(), means.tas)
    marks = {artist.get_label(): len(artist.get_offsets()) for artist in geosph.plot_station(climate, "s3").collections}
    assert (marks["rejected"], marks["report"] + marks["filled"]) == (1, 72)
