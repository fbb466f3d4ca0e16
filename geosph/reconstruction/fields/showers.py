"""A variable that comes in spikes: its dry slices, and the chance of passing an amount.

A normal distribution would give a dry place an even chance of rain. Reports of rain scatter more where there is more of
it, so they are taken to follow a gamma distribution whose mean is the field, and whose variance grows with that mean.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincc

from geosph.reconstruction.mapping import used_reports
from geosph.reconstruction.model import Model

# Where the field is dry, a report's mean is still this share of its usual error.
_DRIZZLE = 0.08


def has_showers(model: Model) -> bool:
    return model.method.spiky and model.link.bounds == (0, np.inf) and model.link.transform != "log"


def dry_where_all_are(values: xr.Variable, data: xr.Dataset, model: Model) -> xr.Variable:
    """The normals and the anomalies are fitted apart, so they do not cancel by themselves when no station is wet."""
    if not has_showers(model) or model.background:
        return values
    return values * (data["observed"].variable.where(used_reports(data)) > 0).any("station")


def chance_of_more(
    data: xr.Dataset, model: Model, threshold: Any, latent: xr.Variable, variance: xr.Variable, usual: Any = None
) -> xr.Variable:
    """A report has the `variance` where the field has its `usual` value, which by default is the slice's mean."""
    link = model.link
    amounts = link.forward(data["observed"].variable.astype(float).where(used_reports(data)).clip(min=0))
    usual = amounts.sum("station") / np.maximum(amounts.count("station"), 1) if usual is None else usual
    least = _DRIZZLE * variance**0.5 + 1e-100
    mean, scale = np.hypot(np.maximum(latent, 0), least), (variance + 1e-300) / np.maximum(usual, least)
    # Gauges report nothing for less than about half of the least that they do report.
    trace = amounts.where(amounts > 0, 1e100).min("station") / 2
    level = np.maximum(link.forward(np.maximum(threshold, 0)), trace.where(trace < 1e99, 2 * least))
    return np.maximum(gammaincc(mean / scale, level / scale), threshold < 0)
