"""What covariance= costs with 1,000 fields at 1°: to reduce them, and then for a series beside the plain fit."""

import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from common import as_dataset, land_network, median_time, timed

import geosph

LAT = np.arange(-89.5, 90)
LON = np.arange(-179.5, 180)


def main():
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(150, 31**2)) * 0.97 ** np.arange(150)[:, None] / 30
    on_grid = geosph.core.evaluate_grid(shapes, lat=LAT, lon=LON)
    lazy = da.tensordot(da.from_array(rng.normal(size=(1000, 150)), (64, -1)), da.from_array(on_grid, -1), 1)
    lat, lon = land_network(500, rng)
    values = rng.normal(size=(240, 150)) @ geosph.core.evaluate(shapes, lat=lat, lon=lon)
    values = np.where(rng.random(values.shape) < 0.1, np.nan, values + rng.normal(0, 0.1, values.shape))
    obs = as_dataset(lat, lon, values).assign_coords(time=pd.date_range("1900", periods=240, freq="MS"))

    def series(smoothing):
        return median_time(lambda: geosph.fit(obs, "f", smoothing=smoothing).to_grid(1.0).compute())

    plain = series(geosph.fit(obs, "f").smoothing)
    for dim, labels in (("member", np.arange(1000)), ("time", pd.date_range("1940", periods=1000, freq="MS"))):
        fields = xr.DataArray(lazy, {dim: labels, "lat": LAT, "lon": LON})
        fits = []
        tracemalloc.start()
        learning = timed(lambda fields=fields, fits=fits: fits.append(geosph.fit(obs, "f", covariance=fields)))
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        print(
            f"Along {dim}: reduced and tuned in {learning:.1f} s and {peak:.0f} MiB, of {fields.nbytes / 2**20:.0f} MiB"
        )
        print(f"240 months of 500 stations to 1°: {series(fits[0].smoothing) / plain:.1f} plain fits of {plain:.1f} s")


if __name__ == "__main__":
    main()
