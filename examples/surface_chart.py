"""
A surface chart
===============

Temperature, isobars, highs and lows and wind from the SYNOP reports of one hour; and a closer look with station models.
The open Atlantic has no reports. No wind is drawn there. Where least is known, the colours fade
and the isobars are dashed.
"""

import geosph

obs = geosph.open_observations(geosph.sample_path("synop"))
obs["tas"] = (obs["tas"] - 273.15).assign_attrs(long_name="temperature", units="degC")
obs["mslp"].attrs["long_name"] = "sea-level pressure"
temperature = geosph.fit(obs, "tas", covariates=["elevation"]).compute()
pressure = geosph.fit(obs, "mslp").compute()
wind = geosph.fit_wind(obs).compute()

ax = geosph.plot_map(
    temperature,
    isolines=pressure,
    wind=wind,
    wind_style="barbs",
    region=(-45, 45, 32, 72),
    cmap="RdYlBu_r",
    vmin=-15,
    vmax=35,
)
ax.figure.savefig("surface_chart.png", dpi=120, bbox_inches="tight")

# %%
# Station models need MetPy, which the extra ``charts`` installs.

ax = geosph.plot_map(pressure, stations=obs, station_style="model", region=(-11, 12, 47, 60))
ax.figure.savefig("station_models.png", dpi=120, bbox_inches="tight")
