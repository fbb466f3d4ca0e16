"""A job the size of GHCN-Monthly: a history fit from lazy input to a 1° anomaly grid, on a local cluster.

Usage: python benchmarks/full_size.py [STATIONS.csv]

27,585 stations open and close over 1,500 months. Their reports are made up, so the warming that is found can be
compared with the true one. Without a list of stations, the bundled SYNOP positions are used several times over.
"""

import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from common import as_dataset, land_network, weather
from distributed import Client, LocalCluster

import geosph
from geosph.parallel import reporting

MONTHS, WARMING = 1500, 1.2


def write_reports(path, lat, lon):
    rng, month = np.random.default_rng(0), np.arange(MONTHS)[:, None]
    patterns = weather(lat, lon, 61, rng)
    values = rng.normal(0, 0.4 / np.sqrt(60), (MONTHS, 60)) @ (patterns[1:] - patterns[1:].mean(axis=0))
    values += patterns[0] + rng.normal(0, 1.5, len(lat)) - 10 * np.sin(np.radians(lat)) * np.cos(month * np.pi / 6)
    values += WARMING * month / MONTHS + rng.normal(0, 0.3, values.shape)
    opens = rng.integers(-500, 1300, len(lat))
    values[
        (month < opens) | (month > opens + rng.integers(300, 1400, len(lat))) | (rng.random(values.shape) < 0.08)
    ] = np.nan
    obs = as_dataset(lat, lon, values.astype("f4")).assign_coords(time=pd.date_range("1900", periods=MONTHS, freq="MS"))
    obs.to_netcdf(path)
    print(f"{len(lat):,} stations, {np.isfinite(values).sum(axis=1).mean():,.0f} reports a month", flush=True)


def watch_memory(peak):
    """Of this process and its workers together."""
    own = psutil.Process()
    while True:
        with suppress(psutil.Error):
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in (own, *own.children(recursive=True))))
        time.sleep(0.5)


def main(folder):
    network = geosph.open_observations(sys.argv[1]) if sys.argv[1:] else None
    places = (network.lat.values, network.lon.values) if network else land_network(27_585, np.random.default_rng(1))
    write_reports(folder / "in.nc", *places)
    peak, started = [0], time.perf_counter()
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()

    def say(what, done=0, total=0):
        if not done:
            print(f"{(time.perf_counter() - started) / 60:5.1f} min, {peak[0] / 2**30:.1f} GiB: {what}", flush=True)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster),
        reporting(say),
    ):
        fitted = geosph.fit(geosph.open_observations(folder / "in.nc"), "f", history=True)
        say("Fitting and writing")
        geosph.write_netcdf(fitted.anomalies(("1961", "1990")).to_grid(1.0), folder / "out.nc")
        say("Done")
    with xr.open_dataset(folder / "out.nc") as grid:
        means = grid.f.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"]).values
    print(f"Warming {np.polyfit(np.arange(MONTHS) / MONTHS, means, 1)[0]:.3f} K, of a true {WARMING} K")


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
