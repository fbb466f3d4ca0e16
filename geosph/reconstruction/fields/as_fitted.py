"""The reports as the surface was fitted to them, from what a fit keeps."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.term import Query, Term
from geosph.transformations import Link


def as_fitted(terms: Sequence[Term], link: Link, reports: xr.Dataset, stations: Array, places: Target) -> Formula:
    """Along `point`, for some stations at their places: transformed, and with the other terms taken off."""
    chosen = {"station": xr.Variable("point", stations)}
    if link.is_censored:
        return Formula(xr.Variable.astype, (reports["stand_in"].variable.isel(chosen), float))
    slices = reports["status"].variable.copy(data=np.zeros(reports["status"].shape))
    observed = Formula(xr.Variable.astype, (reports["observed"].variable.isel(chosen), float))
    data = Formula.of(link.forward(observed))
    for term in terms:
        data = term.taken_from(data, Query(places, slices, {}), stations)
    return data
