"""The kinds of picture that geosph draws.

Usage: python examples/maps.py
"""

import matplotlib.pyplot as plt

import geosph


def save(name):
    plt.savefig(name, dpi=130)
    plt.close()


sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
height = geosph.fit(sondes, "z500", exact=geosph.Fekete(3)).compute()
geosph.plot_map(height, stations=True, hatch=True, title="500 hPa height, 8 December 2008")
save("height.png")
geosph.plot_map(height, projection="north-polar", style="contours", levels=range(4900, 6000, 60))
save("height_polar.png")
geosph.plot_residuals(height, projection="orthographic")
save("height_residuals.png")

ships = geosph.fit(geosph.open_observations(geosph.sample_path("ships")), "tas").compute()
geosph.plot_diagnostics(ships)
save("ships_diagnostics.png")
tas = ships.to_grid(2.0, max_distance_km=700).tas
anomaly = (tas - tas.mean("time")).assign_attrs(long_name="air temperature anomaly", units="K")
geosph.plot_panels(anomaly.isel(time=[0, 3, 6, 9]), title="The seasons at sea")
save("seasons.png")
geosph.write_gif(anomaly, "seasons.gif")
