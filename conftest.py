"""For the tests, and for the examples in the docstrings."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest

from geosph.plotting import grids
from geosph.plotting.layers import Pixels

matplotlib.use("agg")
# xarray and dask make many small objects. Looking for cycles among them as often as usual takes a tenth of the time.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _coarse_maps(request):
    """A quarter of the cells and pixels each way. Only the tests of plotting look closely."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.parts[-2:] != ("tests", "plotting"):
            area = grids._area
            pixels = Pixels.of
            patch.setattr(grids, "_area", lambda shown, cells, coarsest: area(shown, cells // 4, 3 * coarsest))
            patch.setattr(Pixels, "of", lambda ax, columns, rows=None: pixels(ax, min(columns, 200), rows))
        yield


@pytest.fixture(autouse=True)
def _examples_write_elsewhere(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
