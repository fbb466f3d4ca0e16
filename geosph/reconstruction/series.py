"""What a scalar and a wind have in common as series: their operators in time, and their means over areas."""

from typing import Any, Self

import xarray as xr

from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.climate import checks
from geosph.reconstruction.climate.periods import Baseline
from geosph.reconstruction.fields.derived import Increment
from geosph.reconstruction.places.covariates import Covariates, given_covariates
from geosph.reconstruction.places.masks import named_masks
from geosph.reconstruction.places.targets import Auto, Region, is_auto
from geosph.reconstruction.products import areas, results
from geosph.reconstruction.sliced import Sliced


class Climate(Sliced):
    """A wind goes through all of these as a vector."""

    @property
    def history(self) -> xr.Dataset:
        """Each station's normals, noise and counts, from `fit(history=True)`. `fit` takes it back for new slices."""
        if (history := self._field.fit.history) is None:
            raise GeosphError("This fit has no history. Make one with fit(..., history=True).")
        return self._traced(history)

    def anomalies(self, baseline: Baseline | None = None, *, relative: bool = False) -> Self:
        """The field less its own mean by season over (first, last), such as ("1961", "1990"), or over the whole record.

        `relative` gives a percentage of that mean instead, as for rain. If the history came from another fit, the
        whole record is that fit's.
        """
        return self._with(checks.anomalies(self._field, baseline, relative))

    def climatology(self, baseline: Baseline | None = None) -> Self:
        """The mean by season over (first, last), or over the whole record, under the dates of its first year."""
        return self._with(checks.climatology(self._field, baseline))

    def trend(self) -> Self:
        """The change per decade, by least squares beside the seasons. Its error allows for autocorrelation."""
        return self._with(checks.trend(self._field))

    def increment(self) -> Self:
        """What the stations add to the background."""
        if not self._field.fit.has_given_terms or any(isinstance(step, Increment) for step in self._field.steps):
            raise GeosphError("This fit has no background, and so no increment. Give fit one as background=.")
        return self._with(self._field.rebuilt(Increment.of))

    def area_mean(
        self,
        *,
        mask: Any = None,
        region: Region | Auto | None = None,
        uncertainty: bool = False,
        covariates: Covariates | None = None,
    ) -> xr.Dataset:
        """The mean over an area, weighted by area, with `<name>_std` on request.

        `mask` is "land", "sea", a boolean DataArray, or anything with `__geo_interface__`. A dict of them gives a
        dimension `region`. With a `region` too, the area is what lies in both.
        """
        field, several = self._field, named_masks(mask)
        given = given_covariates(covariates, field.covariates)
        box = self._network_box() if is_auto(region) else region
        if region is None and any(isinstance(own, str | None) for own in (several or {0: mask}).values()):
            results.warn_if_regional(field, "the mean")
        parts = [areas.area_mean(field, own, box, given, uncertainty) for own in (several or {0: mask}).values()]  # type: ignore[arg-type]
        mean, error = (
            xr.Variable.concat(own, "region") if several and own[0] is not None else own[0]
            for own in zip(*parts, strict=True)
        )
        result = results.labelled(field, results.variables(field, mean, error, Quantity.area_mean))
        result = result.assign_coords(region=("region", list(several), {"long_name": "area"})) if several else result
        return self._settled(result.transpose(*self.sizes, ...), mask, covariates)
