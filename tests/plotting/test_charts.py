"""The surface chart, and maps that show what is known."""

import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.contour import ContourSet
from matplotlib.quiver import Barbs
from numpy.testing import assert_allclose
from PIL import Image

import geosph
from geosph.cli import main
from geosph.conventions.intervals import usual_interval
from geosph.quantity import Quantity

pytestmark = pytest.mark.usefixtures("offline")
BOX = (0, 40, 35, 65)
PRESSURE = {"standard_name": "air_pressure_at_mean_sea_level", "units": "hPa"}


def bump(lat, lon, north, east):
    return np.exp(-((lat - north) ** 2 + (lon - east) ** 2) / 18)


@pytest.fixture(scope="module")
def grid():
    """A deep low, a high, and a dimple of 3 hPa."""
    cells = xr.Dataset(coords={"lat": np.arange(35.0, 65.1, 0.5), "lon": np.arange(0.0, 40.1, 0.5)})
    lat, lon = xr.broadcast(cells.lat, cells.lon)
    mslp = 1013 - 20 * bump(lat, lon, 55, 10) + 12 * bump(lat, lon, 45, 30) - 3 * bump(lat, lon, 42, 17)
    return cells.assign(mslp=mslp.drop_attrs().assign_attrs(PRESSURE), tas=(40 - lat / 2).assign_attrs(units="degC"))


@pytest.fixture(scope="module")
def obs():
    """Stations in the western half of the box."""
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(35, 65, 150), rng.uniform(0, 18, 150)
    columns = {
        "tas": (283 + 5 * np.sin(lat / 2) * np.cos(lon / 2) + rng.normal(0, 0.2, 150), {"units": "K"}),
        "mslp": (1013 - 20 * bump(lat, lon, 55, 10) + rng.normal(0, 0.2, 150), PRESSURE),
        "wind_speed": (np.full(150, 10.0), {"units": "m s-1"}),
        "wind_direction": (np.full(150, 270.0), {"units": "degrees"}),
        "cloud_cover": (np.full(150, 50.0), {"units": "%"}),
    }
    places = {"lat": ("station", lat), "lon": ("station", lon), "station": np.arange(150).astype(str)}
    return xr.Dataset({name: ("station", *column) for name, column in columns.items()}, places)


@pytest.fixture(scope="module")
def fits(obs):
    return geosph.fit(obs, ["tas", "mslp"]).compute()


def marked(ax, gid):
    return [text for text in ax.texts if text.get_gid() == gid]


def isolines(ax):
    return [artist for artist in ax.collections if isinstance(artist, ContourSet)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def veil(ax, lat, lon):
    """How much of the fill is covered there."""
    image = ax.images[1]
    left, right, bottom, top = image.get_extent()
    x, y = ax.projection.transform_point(lon, lat, ccrs.PlateCarree())
    rows, columns, _ = image.get_array().shape
    return image.get_array()[int(rows * (y - bottom) / (top - bottom)), int(columns * (x - left) / (right - left)), 3]


def test_isobars_are_every_four_and_dark_with_highs_and_lows_at_their_places(grid):
    ax = geosph.plot_map(grid, isolines="mslp")
    (lines,) = isolines(ax)
    assert list(lines.levels) == list(range(992, 1029, 4))
    assert lines.get_edgecolor()[:, :3].max() < 0.1
    assert_allclose(ax.images[0].get_array().mean(), 15, atol=0.1)
    centres = {(text.get_text(), round(text.get_position()[1])) for text in marked(ax, "centre")}
    assert centres == {("L", 55), ("H", 45), ("L", 42)}
    assert sorted(text.get_text() for text in marked(ax, "central value")) == ["1010", "1025", "993"]
    assert legend(ax) == ["air pressure at mean sea level (hPa), every 4"]


def test_a_centre_within_the_error_is_not_marked(grid):
    ax = geosph.plot_map(grid.assign(mslp_std=xr.full_like(grid.mslp, 1.7)), isolines="mslp", fade=False)
    assert sorted(text.get_text() for text in marked(ax, "central value")) == ["1025", "993"]
    assert not marked(geosph.plot_map(grid.mslp, extrema=False), "centre")


@pytest.mark.parametrize(
    ("name", "units", "low", "high", "interval"),
    [
        ("mslp", "Pa", 99000, 103000, 400),
        ("mslp", "hPa", 1010, 1018, 2),
        ("z850", "m", 1300, 1600, 30),
        ("z500", "dam", 510, 590, 6),
        ("z250", "gpm", 9700, 11000, 120),
        ("mslp", "inHg", 29.2, 30.6, 0.1),
        ("tas", "K", 270, 300, 2),
    ],
)
def test_the_customary_interval(name, units, low, high, interval):
    assert usual_interval(Quantity.named(name, {"units": units}), np.array([low, high])) == pytest.approx(interval)


def test_lines_over_an_earlier_fill_are_dark_and_add_no_colour_bar(grid):
    ax = geosph.plot_map(grid.tas, title="kept")
    geosph.plot_map(grid.mslp, ax=ax, style="contours", interval=5)
    assert set(np.diff(isolines(ax)[-1].levels)) == {5}
    assert isolines(ax)[-1].get_edgecolor()[:, :3].max() < 0.1
    assert (len(ax.figure.axes), ax.get_title()) == (2, "kept")


def test_a_map_fades_away_from_the_stations(fits):
    ax = geosph.plot_map(fits, isolines="mslp", region=BOX)
    assert veil(ax, 50, 9) == 0
    assert veil(ax, 50, 35) > 0.8
    assert "faded: uncertain" in legend(ax)
    assert [text.get_text() for text in marked(ax, "centre")] == ["L"]
    assert len(geosph.plot_map(fits["tas"], region=BOX, fade=False).images) == 1


def test_heavy_rain_among_gauges_does_not_fade(obs):
    rain = (np.maximum(obs.tas - 283, 0) ** 2).drop_attrs().assign_attrs(units="mm")
    ax = geosph.plot_map(geosph.fit(obs.assign(rain=rain), "rain"), region=BOX)
    wettest = obs.isel(station=int(rain.argmax("station")))
    assert veil(ax, float(wettest.lat), float(wettest.lon)) == 0
    assert veil(ax, 50, 35) > 0.8


def test_values_are_the_reports_and_none_overlap(fits, obs):
    ax = geosph.plot_map(fits["tas"], station_style="values", region=(0, 18, 35, 65), fade=False)
    texts = marked(ax, "report")
    assert 40 < len(texts) < 150
    for text in texts:
        nearest = np.abs(obs.lat.values - text.xy[1]).argmin()
        assert float(text.get_text()) == pytest.approx(obs.tas.values[nearest], abs=0.051)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_station_model_is_coded_as_on_a_chart(grid, obs):
    from metpy.plots import sky_cover

    two = obs.isel(station=[0, 1]).assign_coords(lat=("station", [50, 50.1]), lon=("station", [20, 20.1]))
    two["tas"][:] = [270.0, 280.0]
    two["mslp"][:] = [1003.4, np.nan]
    ax = geosph.plot_map(grid.tas, stations=two, station_style="model")
    assert [text.get_text() for text in marked(ax, "report")] == ["−3", "034"]
    assert [text.get_text() for text in marked(ax, "sky")] == [sky_cover(4)]
    (barbs,) = (artist for artist in ax.collections if isinstance(artist, Barbs))
    assert_allclose([barbs.u[0], barbs.v[0]], [19.44, 0], atol=0.01)


def test_a_covariate_can_be_given_to_the_map(obs):
    coast = np.random.default_rng(1).uniform(0, 10, 150)
    fitted = geosph.fit(obs.assign(tas=obs.tas + coast, coast=("station", coast)), "tas", covariates=["coast"])
    near, far = (geosph.plot_map(fitted, covariates={"coast": x}, fade=False).images[0].get_array() for x in (0, 10))
    assert np.mean(far - near) == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize(("dim", "options", "bars"), [("level", {}, 2), ("sonde", {}, 2), ("level", {"vmin": 0}, 1)])
def test_panels_of_levels_have_their_own_scales(grid, dim, options, bars):
    figure = geosph.plot_panels(grid.tas + xr.DataArray([0, 100], {dim: [850, 500]}), **options)
    assert len(figure.axes) == 2 + bars
    assert len({ax.images[0].norm.vmax for ax in figure.axes if ax.images}) == bars


def test_an_animation_leaves_no_marks_of_earlier_frames(grid, tmp_path):
    frames = xr.concat([grid.mslp, grid.mslp.copy(data=grid.mslp.values[::-1]), grid.mslp], "step")
    geosph.write_gif(frames, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        first = np.asarray(gif.convert("RGB"))
        gif.seek(2)
        assert (np.asarray(gif.convert("RGB")) != first).mean() < 0.005


def test_the_command_line_draws_the_chart_from_two_variables(fits, tmp_path, monkeypatch):
    drawn = []
    plot_map = geosph.plot_map
    monkeypatch.setattr(
        geosph, "plot_map", lambda *given, **options: drawn.append(plot_map(*given, **options)) or drawn[0]
    )
    fits.save(tmp_path / "fits.nc")
    line = f"plot {tmp_path}/fits.nc --isolines mslp --interval 5 --station-style model --no-fade -o {tmp_path}/a.png"
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == 0, result.output
    assert legend(drawn[0])[0].endswith("every 5")
    assert {len(text.get_text()) for text in marked(drawn[0], "report")} >= {2, 3}
