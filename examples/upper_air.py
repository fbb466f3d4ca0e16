"""
The upper air
=============

The height of the 500 hPa surface and the wind at 250 hPa, from the bundled radiosondes of 8 December 2008.
"""

import geosph

sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
height = geosph.fit(sondes, "z500", exact=geosph.Fekete(3)).compute()
ax = geosph.plot_map(height, projection="north-polar", style="contours", levels=range(4900, 6000, 60))
ax.figure.savefig("polar.png", dpi=90)

# %%
# A wind is fitted as one vector field, from which its vorticity and its direction follow.

jet = geosph.fit_wind(sondes, speed="speed250", direction="direction250").compute()
ax = geosph.plot_map(jet, wind_style="streamlines", title="The jet streams at 250 hPa, 8 December 2008")
ax.figure.savefig("jet.png", dpi=90)

# %%
ax = geosph.plot_map(jet.vorticity(), wind=jet, wind_style="barbs", region=(110, -150, 15, 65))
ax.figure.savefig("vorticity.png", dpi=90)

# %%
ax = geosph.plot_map(jet.direction(), wind=jet, region=(-140, -50, 20, 70), title="250 hPa, 8 December 2008")
ax.figure.savefig("direction.png", dpi=90)
