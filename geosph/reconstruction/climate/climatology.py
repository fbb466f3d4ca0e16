"""The mean of a series by season."""

import re
from typing import Any

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.seasons import PERIOD
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS
from geosph.core.sphere import Array
from geosph.quantity import Quantity
from geosph.reconstruction.climate.operators import InTime
from geosph.reconstruction.climate.periods import climatology_bounds, one_cycle, span_of
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.variance import Variance


class Climatology(InTime, kind="climatology"):
    @property
    def description(self) -> str:
        return f"mean by season over {span_of(self.axis[self.baseline])}"

    @property
    def quantity(self) -> Quantity:
        attrs = dict(self.source.quantity.attrs)
        before = attrs.pop("cell_methods", "")
        if self.bounds:
            cycle = "days" if self.seasons.cadence == "sub-daily" and len(self.seasons.year.nodes) == 1 else "years"
            within = re.search(rf"{self.dim}: (\w+)", before)
            first = f"{self.dim}: {within[1] if within else 'mean'} within {cycle}"
            attrs["cell_methods"] = f"{before if 'over days' in before else first} {self.dim}: mean over {cycle}"
        return Quantity(self.source.quantity.name, attrs | {"long_name": f"normal {attrs['long_name']}"})

    @cached_property
    def rows(self) -> Array:
        return self.baseline[one_cycle(self.axis[self.baseline], self.seasons)]

    @cached_property
    def slices(self) -> xr.DataArray:
        """The status is the best of the baseline's."""
        labelled = self.source.slices.isel(self.selection, drop=self.dropped)
        status = self.source.slices.variable.isel({self.dim: self.baseline}).min(self.dim)
        labelled = labelled.copy(data=status.set_dims(dict(labelled.sizes)).data)
        if self.dim in labelled.coords and self.bounds:
            attrs = {key: value for key, value in labelled[self.dim].attrs.items() if key != "bounds"}
            labelled[self.dim].attrs = attrs | {"climatology": CLIMATOLOGY_BOUNDS}
            if attrs.get(PERIOD):
                labelled[self.dim].attrs[PERIOD] = f"{attrs[PERIOD].removesuffix(' of the year')} of the year"
        return labelled

    @cached_property
    def bounds(self) -> dict[Any, xr.Variable]:
        given = next((edges.isel({self.dim: self.baseline}) for edges in self.source.bounds.values()), None)
        chosen = np.searchsorted(self.baseline, self.rows)
        edges = climatology_bounds(self.axis[self.baseline], given, chosen, self.seasons)
        if edges is None or self.dropped:
            return {}
        return {CLIMATOLOGY_BOUNDS: edges if self.picked is None else edges.isel({self.dim: self.picked})}

    def applied(self, values: Formula) -> Formula:
        return self.seasonal_mean(values).isel(self.selection)

    def values(self, request: Request) -> Formula:
        return self.normal(self.source.values(request.but(part="all"))).isel(self.selection)

    def reach(self, target: Target, distance_km: float) -> Formula:
        return self.applied(self.source.reach(target, distance_km))

    def variance(self, request: Request) -> Variance:
        return self._of_mean(self.source.variance(request))

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self._of_mean(self.source.mean_variance(request, weights))

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return Field.chance_above(self, request, threshold)

    def _of_mean(self, variance: Variance) -> Variance:
        return variance.averaged(self.applied)
