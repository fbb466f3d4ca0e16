"""A variable that comes in spikes: its dry slices, and the chance of passing an amount.

A normal distribution would give a dry place an even chance of rain. Reports of rain scatter more where there is more of
it, so they are taken to follow a gamma distribution whose mean is the field, and whose variance grows with that mean.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincc

from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Formula

# Where the field is dry, a report's mean is still this share of its usual error.
_DRIZZLE = 0.08


def has_showers(fit: Fit) -> bool:
    return fit.method.spiky and fit.link.bounds == (0, np.inf) and fit.link.transform != "log"


def _amounts(fit: Fit) -> Formula:
    """The reports that were used, as they were fitted, and 0 for the others."""
    observed: Any = np.maximum(Formula.of(fit.reports["observed"].variable), np.float64(0))
    return fit.link.forward(observed.where(fit.reports["used"].variable, 0))


def any_wet(fit: Fit) -> Any:
    """0 for a slice in which no station is wet. Terms that are fitted apart do not cancel there by themselves."""
    if not has_showers(fit) or fit.has_given_terms or fit.borrowed_from:
        return 1
    return _amounts(fit).sum(["station"]) > 0


def chance_of_more(fit: Fit, threshold: Any, latent: Formula, variance: Formula, usual: Formula | None) -> Formula:
    """A report has the `variance` where the field has its `usual` value, which by default is the slice's mean."""
    amounts = _amounts(fit)
    if usual is None:
        usual = amounts.sum(["station"]) / np.maximum(Formula.of(fit.reports["used"].variable).sum(["station"]), 1)
    least = _DRIZZLE * variance**0.5 + 1e-100
    mean = np.hypot(np.maximum(latent, 0), least)
    scale = (variance + 1e-300) / np.maximum(usual, least)
    # Gauges report nothing for less than about half of the least that they do report.
    trace = Formula(xr.Variable.min, (amounts.where(amounts > 0, np.inf), "station"), removed=("station",)) / 2
    level = np.maximum(fit.link.forward(np.maximum(threshold, 0)), trace.where(trace < np.inf, 2 * least))
    return np.maximum(gammaincc(mean / scale, level / scale), threshold < 0)
