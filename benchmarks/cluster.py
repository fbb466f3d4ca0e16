"""How a fit scales on a cluster: the size of its graph, and the same job on one worker and on two.

The job takes 1,000 stations from a NetCDF file, which is opened lazily, to a 2° grid in Zarr.
"""

import pickle
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from common import as_dataset, land_network, reported, weather
from distributed import Client, LocalCluster, get_task_stream

import geosph

# Workers and slices. The longer series shows what each further task costs the scheduler.
TIMED = ((1, 1000), (2, 1000), (2, 2500))


def lazy_reports(path, count):
    """A hundred made-up slices, over and over."""
    rng = np.random.default_rng(0)
    lat, lon = land_network(1000, rng)
    some = as_dataset(lat, lon, reported(weather(lat, lon, 100, rng), 0.15, rng).astype("f4"))
    times = pd.date_range("2000", periods=count, freq="h")
    some.isel(time=np.arange(count) % 100).assign_coords(time=times).to_netcdf(path)
    return xr.open_dataset(path, chunks={"time": 500})


def show_graph(obs):
    started = time.perf_counter()
    grid = geosph.fit(obs, "f").to_grid(2.0)["f"].data
    (optimised,) = dask.optimize(grid)
    graph = dict(optimised.dask)
    seconds = time.perf_counter() - started
    whole = len(pickle.dumps(graph))
    each = np.array([len(pickle.dumps(task)) for task in graph.values()])
    print(
        f"{obs.sizes['time']:,} slices: {grid.npartitions:,} blocks and {len(graph):,} tasks in {seconds:.1f} s. "
        f"The graph has {whole / 1e6:.2f} MB, the median task {np.median(each) / 1e3:.1f} kB, "
        f"and the largest {each.max() / 1e3:.0f} kB",
        flush=True,
    )


def run(obs, workers, store):
    """Seconds in all, seconds before the workers start, tasks, and the processor time of scheduler and client."""
    with LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster):
        geosph.write_zarr(geosph.fit(obs.isel(time=slice(24)), "f").to_grid(2.0), store)  # the workers' imports
        runs = []
        for _ in range(3):
            started = time.perf_counter()
            grid = geosph.fit(obs, "f").to_grid(2.0)
            serial = time.perf_counter() - started
            processor = time.process_time()
            with get_task_stream() as stream:
                geosph.write_zarr(grid, store)
            runs.append((time.perf_counter() - started, serial, len(stream.data), time.process_time() - processor))
    return np.median(runs, axis=0)


def main(folder):
    for count in (1000, 100_000):
        show_graph(lazy_reports(folder / f"{count}.nc", count))
    for workers, count in TIMED:
        obs = lazy_reports(folder / f"{workers}-{count}.nc", count)
        seconds, serial, tasks, processor = run(obs, workers, folder / "out.zarr")
        print(
            f"{workers} workers, {count:,} slices: {seconds:.1f} s, {serial:.1f} s of it to tune. {tasks:.0f} tasks, "
            f"for which the scheduler and the client took {processor:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
