"""
From a continent to a city
==========================

The same call serves every scale. First, the sea-level pressure over Europe, from the bundled SYNOP reports.
"""

import numpy as np
import pandas as pd

import geosph

synop = geosph.open_observations(geosph.sample_path("synop"))
europe = synop.isel(station=(abs(synop.lat - 53) < 18) & (abs(synop.lon - 10) < 35))
ax = geosph.plot_map(geosph.fit(europe, "mslp").compute(), region=(-15, 35, 38, 68))
ax.figure.savefig("pressure.png", dpi=90)

# %%
# In mountains, elevation is a covariate.

alps = synop.isel(station=(abs(synop.lat - 46.5) < 3) & (abs(synop.lon - 10.5) < 6))
ax = geosph.plot_map(geosph.fit(alps, "tas", covariates=["elevation"]).compute(), stations=True, provinces=True)
ax.figure.savefig("alps.png", dpi=90)

# %%
# A made-up plume over Lisbon spans several decades, and so its logarithm is fitted.

rng = np.random.default_rng(1)
lat, lon = rng.normal(38.73, 0.04, 80).clip(38.70), rng.uniform(-9.25, -9.1, 80)
tracer = 3000 * np.exp(-np.hypot(lat - 38.74, 0.78 * (lon + 9.16)) / 0.008 + rng.normal(0, 0.2, 80))
sensors = geosph.open_observations(pd.DataFrame({"lat": lat, "lon": lon, "tracer (ng m-3)": tracer}))
plume = geosph.fit(sensors, "tracer (ng m-3)", transform="log").compute()
geosph.plot_map(plume, stations=True, title="A made-up plume").figure.savefig("city.png", dpi=90)
