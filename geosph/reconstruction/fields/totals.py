"""Keeping totals under a square root: the mean is root² plus a variance that belongs where it is wet."""

import numpy as np
import xarray as xr

from geosph.reconstruction.mapping import used_reports

# A slice with one or two wet gauges can ask for any factor.
_LARGEST_FACTOR = 3.0


def variance_share(data: xr.Dataset, root: xr.Variable) -> xr.Variable:
    """The factor on the variance where the field's root is `root`.

    It is 0 where the field is dry, and grows to its full size at one deviation of the slice's roots. That size is such
    that the reports, each predicted from the others, add up to their own total. A fit that has no such predictions
    takes its variance as it is.
    """
    used = used_reports(data)
    count = np.maximum(used.sum("station"), 1)

    def mean(values: xr.Variable) -> xr.Variable:
        return values.where(used).sum("station") / count

    reports = data["observed"].variable.where(used).astype(float)
    predicted, size = data["fitted"].variable ** 0.5, 1.0
    if "surprise" in data:
        surprise = data["surprise"].variable.astype(float)
        predicted = (reports**0.5 - surprise).clip(min=0)
        size = (mean(reports - predicted**2) / (mean(surprise**2) + 1e-200)).clip(0, _LARGEST_FACTOR)
    spread = mean((predicted - mean(predicted)) ** 2) ** 0.5 + 1e-100
    usual = np.maximum(mean((predicted / spread).clip(0, 1)), 1 / count)
    return (root / spread).clip(0, 1) * size / usual
