import socket

import pandas as pd
import pytest
from advice import misleading
from support import SMOOTHING, record, series

import geosph


@pytest.fixture
def offline(monkeypatch):
    def refuse(*_):
        raise AssertionError("the network was used")

    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.fixture
def read(tmp_path):
    """Open text or bytes as a file."""

    def read(content, stations=None, **options):
        for name, own in (("table.dat", content), ("stations.txt", stations or "")):
            (tmp_path / name).write_bytes(own if isinstance(own, bytes) else own.encode())
        return geosph.open_observations(
            tmp_path / "table.dat", stations=stations and tmp_path / "stations.txt", **options
        )

    return read


@pytest.fixture
def obs():
    return series()


@pytest.fixture(scope="session")
def fitted():
    """Five computed slices, with two exact stations and one gross error."""
    data = series()
    data.tas[0, 7] = 99.9
    return geosph.fit(data, "tas", exact=["s0", "s100"], smoothing=SMOOTHING).compute()


@pytest.fixture(scope="session")
def months():
    """Six years of a changing network, with one gross error; and the same with every station always reporting."""
    obs, complete = record(pd.date_range("2001", periods=72, freq="MS"))
    obs.tas[50, 3] += 4
    return obs, complete


@pytest.fixture(scope="session")
def climate(months):
    return geosph.fit(months[0], "tas", history=True, exact=["s0"]).compute()


@pytest.fixture(autouse=True)
def advice_fits_its_call(monkeypatch):
    """Every keyword that an error or a warning advises exists on the call that gave it, or on one that it names."""
    faults = []

    def watch(message, *arguments):
        faults.append(misleading(str(arguments[0])) if arguments else None)

    for kind in (geosph.GeosphError, geosph.GeosphWarning):
        monkeypatch.setattr(kind, "__init__", watch)
    yield
    assert not any(faults), "\n".join(set(filter(None, faults)))
