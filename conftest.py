"""For the tests, and for the examples in the docstrings."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")
# xarray and dask make many small objects. Looking for cycles among them as often as usual takes a tenth of the time.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _examples_write_elsewhere(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
