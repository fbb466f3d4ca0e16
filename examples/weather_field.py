"""
A weather map
=============

Surface temperature from 7,900 SYNOP reports, with elevation, error bars and gross errors removed.
"""

import geosph

obs = geosph.open_observations(geosph.sample_path("synop"))

# Berlin-Tempelhof and New York LaGuardia are matched exactly.
fitted = geosph.fit(obs, "tas", exact=["10384", "72503"], covariates=["elevation"], degree=240).compute()
print(fitted)

zugspitze = fitted.at(lat=47.42, lon=10.99, covariates={"elevation": 2962}, uncertainty=True)
print(f"On the Zugspitze: {zugspitze.tas.item():.1f} ± {zugspitze.tas_std.item():.1f} K")

europe = fitted.to_grid(0.25, region=(-12, 35, 34, 62), uncertainty=True)
geosph.write_netcdf(europe, "europe.nc")
fitted.write_rejected("rejected.csv")
geosph.plot_map(europe, stations=fitted).figure.savefig("europe.png", dpi=150)
