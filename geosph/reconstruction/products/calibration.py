"""How often a fit's intervals hold the reports of one slice, each left out in turn."""

import numpy as np

from geosph.core.calibration import INTERVAL, coverage_by_fifth, fifths_by_roughness
from geosph.core.solvers.withholding import leave_one_out
from geosph.core.sphere import Array, one_per_place
from geosph.reconstruction.fields.as_fitted import as_fitted
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.terms.stations import SiteBlock


def coverage_of_slice(fit: Fit) -> Array | None:
    """By fifths, for a fit whose one slice has no dimension.

    None with a time scale, which needs the other slices, and for a censored variable, whose limits are not kept.
    """
    if fit.borrowed_from or fit.link.is_censored:
        return None
    method, sites, noise = next(term.fitted_to for term in fit.terms if term.fitted_to)
    status = fit.reports["status"].variable
    stations = np.flatnonzero(sites.used.values)
    inputs = {name: Formula.of(values).lazy(status).values[None] for name, values in sites.inputs(noise).items()}
    network = SiteBlock(inputs, tuple(sites.covariates)).network(0, stations)
    places = point_target(network.lat, network.lon)
    values = as_fitted(fit.terms, fit.link, fit.reports, stations, places).lazy(status).values

    exact = one_per_place(network.sites.keys, sites.exact.values[stations])
    error, relative_variance = leave_one_out(method, network, values, exact)
    deviation = noise.level.values * np.sqrt(relative_variance)
    if scale := fit.local_scale:
        deviation *= scale.at_each_without_itself(network.sites.points)
    is_inside = np.where(np.isnan(error), np.nan, np.abs(error) <= INTERVAL * deviation)
    return coverage_by_fifth(is_inside, fifths_by_roughness(network.sites.keys, values))
