"""
A series on a cluster
=====================

A series fitted on a dask cluster, whose workers write the Zarr store themselves.

Usage: ``python examples/series_on_a_cluster.py [SCHEDULER_ADDRESS]``
"""

import sys

from distributed import Client

import geosph

if __name__ == "__main__":
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local):
        # A chunk is a task. Real series do best with about 32 slices in each.
        obs = geosph.open_observations(geosph.sample_path("ships")).thin(station=3).chunk(time=3)

        # persist() fits once and leaves the result on the workers for both uses below.
        fitted = geosph.fit(obs, "mslp").persist()
        geosph.write_zarr(fitted.to_grid(1.0, max_distance_km=800), "mslp.zarr")
        print(fitted.diagnostics[["n_used", "n_rejected", "residual_rms"]].to_dataframe())
