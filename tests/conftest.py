import socket

import matplotlib
import matplotlib.pyplot as plt
import pytest
from support import SMOOTHING, series

import geosph

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def offline(monkeypatch):
    def refuse(*_):
        raise AssertionError("the network was used")

    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.fixture
def obs():
    return series()


@pytest.fixture(scope="session")
def fitted():
    """Five computed slices, with two exact stations and one gross error."""
    data = series()
    data.tas[0, 7] = 99.9
    return geosph.fit(data, "tas", exact=["s0", "s100"], smoothing=SMOOTHING).compute()
