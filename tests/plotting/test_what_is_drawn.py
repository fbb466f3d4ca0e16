"""That a picture says what the numbers do."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.contour import ContourSet
from matplotlib.dates import ConciseDateFormatter

import geosph


def grid(values, **more):
    coords = {"lat": np.arange(41.0, 70, 2), "lon": np.arange(1.0, 40, 2)}
    return xr.Dataset(
        {name: (("lat", "lon"), own + np.zeros((15, 20))) for name, own in (values | more).items()}, coords
    )


@pytest.mark.parametrize(("deviations", "is_hatched"), [(1.9, True), (2.1, False)])
def test_hatching_ends_at_two_standard_errors(deviations, is_hatched):
    field = grid({"x": deviations + np.linspace(0, 0.01, 20), "x_std": 1.0})
    hatches = [own for own in geosph.plot_map(field, hatch="insignificant").collections if isinstance(own, ContourSet)]
    assert any(len(path) for own in hatches for path in own.get_paths()) == is_hatched


@pytest.mark.parametrize("size", [0.01, 100])
def test_a_field_that_lies_evenly_about_zero_is_centred_at_any_size(size):
    low, high = geosph.plot_map(grid({"x": size * np.linspace(-1, 1.2, 20)})).images[0].get_clim()
    assert low == pytest.approx(-high)


def test_a_streamline_follows_the_wind_on_the_ground():
    """At 60° north, a wind toward the north-east crosses two meridians for each parallel."""
    wind = grid({"u": 5.0, "v": 5.0})
    ax = geosph.plot_map(wind.u, wind=wind, wind_style="streamlines", projection="platecarree", region=(5, 35, 45, 68))
    lines = max(ax.collections, key=lambda own: len(own.get_linewidths())).get_segments()
    steps = np.array([line[-1] - line[0] for line in lines if 59 < line[0, 1] < 61])
    assert np.median(steps[:, 0] / steps[:, 1]) == pytest.approx(2, rel=0.1)


def test_the_legend_of_a_series_lies_under_its_middle(fitted):
    ax = geosph.plot_series(fitted.area_mean(mask={"land": "land", "sea": "sea"}, uncertainty=True))
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.texts] == ["land", "sea", "95% interval"]
    assert ax.bbox.x0 < legend.get_window_extent().x0 < legend.get_window_extent().x1 < ax.bbox.x1


def test_counts_of_reports_stand_over_dates(fitted):
    (counts,) = (ax for ax in geosph.plot_diagnostics(fitted).axes if ax.get_title() == "Reports in each slice")
    assert isinstance(counts.xaxis.get_major_formatter(), ConciseDateFormatter)
    np.testing.assert_array_equal(counts.lines[0].get_ydata(), fitted.diagnostics.n_used)
