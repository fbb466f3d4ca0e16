"""`Reconstruction`."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geosph.errors import GeosphError, listing, warn_unused
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.fields.derived import FixedCovariates, Members
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.places.covariates import Covariates
from geosph.reconstruction.places.requests import Request, Statistic
from geosph.reconstruction.places.targets import Auto, Like, Region, Resolution, point_target
from geosph.reconstruction.products import harmonics, results
from geosph.reconstruction.products.describing import describe
from geosph.reconstruction.products.gradients import gradient
from geosph.reconstruction.series import Climate


class Reconstruction(Climate):
    """A fitted field, slice by slice. Made by `fit` or `load_reconstruction`.

    Like a dask-backed Dataset, it is lazy, and each result that is computed runs the fits that it needs.
    Call `compute()` or `persist()` first to fit once and use the fit many times.
    """

    @property
    def name(self) -> str:
        return self._field.quantity.name

    @property
    def coefficients(self) -> xr.DataArray:
        """Real orthonormal harmonics, of the field with its covariates at zero and before a transform is undone."""
        return self._settled(harmonics.coefficients(self._field))

    @property
    def stations(self) -> xr.Dataset:
        """Per station and slice: observed, fitted, residual (observed − fitted), filled, exact, rejected and suspect.

        `filled` is the report where it was kept, and otherwise the best estimate for that station. With a history there
        is also `normal`, and `fitted` is the station's own normal plus the field's anomaly. With `breaks`,
        `adjusted` is the report at the station's last level, and `tested` says whether it could be tested.
        """
        return self._traced(results.station_table(self._field))

    @property
    def breaks(self) -> pd.DataFrame:
        """The steps that `fit(breaks=True)` found in the whole record: station, time, size and size_std.

        `time` is the first slice at the new level. `size` is the new level less the old or, for rain and all else with
        a true zero, the new over the old; `attrs["kind"]` says which. `cycle_amplitude` is that of its yearly cycle.
        """
        if (table := self._field.fit.breaks) is None:
            raise GeosphError("This fit has not looked for breaks. Make one with fit(..., history=True, breaks=True).")
        labels = self._field.fit.reports.coords
        for dim in (dim for dim in table.columns[: table.columns.get_loc("station")] if dim in labels):
            table = table[table[dim].isin(np.ravel(labels[dim].values))]
        return table.reset_index(drop=True)

    def to_grid(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        covariates: Covariates | None = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
        mask: Any = None,
        statistic: Statistic = "median",
    ) -> xr.Dataset:
        """The field at the centres of grid cells, lazily, in float32 if the observations were.

        Parameters
        ----------
        resolution, region
            Cell size in degrees, and (west, east, south, north) if not the globe. Across the date line,
            as for (170, -170, ...), longitudes run on past 180. A region of "auto" is the network's own extent, and
            a resolution of "auto" suits its spacing, over that extent unless a region is given.
        like
            A grid of your own instead, or its NetCDF or GeoTIFF file. The result keeps its coordinates and mapping.
        crs
            A projection, such as "EPSG:3035". The resolution and the region are then in its units, and default
            to "auto".
        covariates
            For each covariate a number, an array of the grid's shape, or a gridded DataArray, which is
            interpolated. Elevation defaults to the bundled orography.
        uncertainty
            Add `<name>_std`, the standard error of the field, which leaves out the station noise.
        max_distance_km
            Blank the cells farther than this from every station used in the slice.
        mask
            Blank the cells outside "land", "sea", a boolean DataArray or a polygon.
        statistic
            Under a transform, "mean" conserves totals, and takes as long as the uncertainty does.
        """
        target = self._grid(resolution, region, like, crs, mask, max_distance_km)
        request = self._request(target, covariates, max_distance_km, statistic)
        return self._on_grid(partial(results.field_variables, uncertainty=uncertainty), request, mask, like, covariates)

    def at(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        covariates: Covariates | None = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
        statistic: Statistic = "median",
    ) -> xr.Dataset:
        """The field at points, in float64. The options are those of `to_grid`.

        A list of points is along a dimension `point`. DataArrays keep their labels, and their dimensions if they have
        several. With a `time` for each point, each is taken at its own time, as along a track.
        """
        evaluate = partial(results.field_variables, uncertainty=uncertainty)
        return self._at_points(evaluate, lat, lon, time, max_distance_km, covariates, statistic)

    def sample(self, n: int, *, seed: int) -> Self:
        """`n` fields along a dimension `member`, each as likely as the fit, and each through the exact stations."""
        if not (isinstance(n, int | np.integer) and isinstance(seed, int | np.integer) and n > 0 and seed >= 0):
            raise GeosphError(
                f"Give a positive whole number of members, and a seed of 0 or more, not {n!r} and {seed!r}."
            )
        return self._with(self._field.rebuilt(lambda fit: Members.of(fit, int(n), int(seed))))

    def exceedance(self, threshold: float, *, below: bool = False) -> Exceedance:
        """Its `at` and `to_grid` give the probability that a report there is above the threshold, or else `below`."""
        return Exceedance(self._field, self._sources, threshold, below)

    def global_mean(self, *, covariates: Covariates | None = None) -> xr.DataArray:
        """The area mean: exact for a polynomial, and otherwise by quadrature."""
        return self._settled(harmonics.global_mean(self._field, covariates), covariates)

    def zonal_mean(
        self, resolution: float = 1.0, *, lat: ArrayLike | None = None, covariates: Covariates | None = None
    ) -> xr.DataArray:
        """The mean around each parallel, every `resolution` degrees or at `lat`. Exact as for `global_mean`."""
        return self._settled(harmonics.zonal_mean(self._field, resolution, lat, covariates), covariates)

    def spectrum(self) -> xr.DataArray:
        """Variance by degree. It sums to the field's area-weighted variance, so degree 0 has none."""
        return self._traced(harmonics.spectrum(self._field))

    def laplacian(self) -> Self:
        """∇² of the field, per square metre on an Earth of radius 6,371 km, named `<name>_laplacian`."""
        return self._with(harmonics.laplacian(self._field))

    def gradient(
        self,
        resolution: Resolution = 1.0,
        *,
        region: Region | Auto | None = None,
        like: Like | None = None,
        crs: Any = None,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
    ) -> xr.Dataset:
        """`<name>_eastward` and `<name>_northward`, per metre, on a grid as for `to_grid` or at points.

        At a pole, east and north are those of the meridian given.
        """
        harmonics.require_plain(self._field, "gradient")
        if (lat is None) != (lon is None):
            raise GeosphError("Give both lat and lon for the gradient at points, or neither for a grid.")
        of_grid = {
            "resolution": resolution != 1.0,
            "region": region is not None,
            "like": like is not None,
            "crs": crs is not None,
        }
        warn_unused([name for name in of_grid if of_grid[name] and lat is not None], "lat= and lon= give the points")
        target = self._grid(resolution, region, like, crs) if lat is None or lon is None else point_target(lat, lon)
        results.check_dims(self._field, target)
        request, quantity, variables = Request(target), self._field.quantity, {}
        both = results.evaluated(self._field, request, gradient(self._field, target))
        for i, way in enumerate(("eastward", "northward")):
            part = variables[f"{self.name}_{way}"] = both.isel(_way=i)
            part.attrs = {"long_name": f"{way} gradient of {quantity.long_name}", **quantity.difference_attr(per="m-1")}
        return self._traced(results.labelled(self._field, variables, request), like, lat, lon)

    def truncate(self, degree: int) -> Self:
        """The field without its degrees above `degree`. It no longer matches the exact stations."""
        return self._with(harmonics.truncated(self._field, degree))

    def fix_covariates(self, **values: float) -> Self:
        """The field with each covariate held at one value: `elevation=0` reduces to sea level."""
        names = self._field.covariates
        if set(values) != set(names) or not names:
            raise GeosphError(
                f"Give one number for each of the fit's covariates, which are: {listing(names) or 'none'}."
            )
        held = {name: float(values[name]) for name in names}
        return self._with(self._field.rebuilt(lambda fit: FixedCovariates(Fitted(fit), held)))

    def to_pyshtools(self) -> Any:
        """One slice as `pyshtools.SHCoeffs`, with normalization "ortho" and csphase 1."""
        return harmonics.to_pyshtools(self._field)

    def __repr__(self) -> str:
        return describe(self._field, "Reconstruction")
