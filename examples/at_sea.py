"""
The seasons at sea
==================

Twelve months of the bundled ship reports, as panels on one colour scale.
"""

import geosph

ships = geosph.open_observations(geosph.sample_path("ships"))
marine = geosph.fit(ships, "tas").compute()
tas = marine.to_grid(2.0, mask="sea").tas
anomaly = (tas - tas.mean("time")).assign_attrs(long_name="air temperature less its yearly mean", units="K")
figure = geosph.plot_panels(anomaly.isel(time=[0, 3, 6, 9]), center=0, title="The seasons at sea")
figure.savefig("seasons.png", dpi=90)

# %%
# One sheet shows whether the fit is sound.

geosph.plot_diagnostics(marine).savefig("diagnostics.png", dpi=90)

# %%
# The ships' mean pressure for November can serve as the background for one day's reports in Australia.

november = geosph.fit(ships.sel(time="2000-11"), "mslp").to_grid(2.0).mslp.squeeze("time", drop=True)
synop = geosph.open_observations(geosph.sample_path("synop"))
australia = synop.isel(station=(abs(synop.lat + 28) < 20) & (abs(synop.lon - 145) < 35))
added = geosph.fit(australia, "mslp", background=november).compute().increment()
ax = geosph.plot_map(added, stations=True, region=(80, -150, -65, 15), title="What the stations add to the mean")
ax.figure.savefig("increment.png", dpi=90)
