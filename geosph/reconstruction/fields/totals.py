"""Keeping totals under a square root: the mean is root² plus a variance that belongs where it is wet."""

from typing import Any

import numpy as np
import xarray as xr

from geosph.reconstruction.formulas import Formula

# A slice with one or two wet gauges can ask for any factor.
_LARGEST_FACTOR = 3.0


def variance_share(reports: xr.Dataset, root: Formula) -> Formula:
    """The factor on the variance where the field's root is `root`.

    It is 0 where the field is dry, and grows to its full size at one deviation of the slice's roots. That size is such
    that the reports, each predicted from the others, add up to their own total. A fit that has no such predictions
    takes its variance as it is.
    """

    def column(name: str) -> Formula:
        return Formula(xr.Variable.astype, (reports[name].variable, float))

    def mean(values: Formula) -> Formula:
        return values.where(reports["used"].variable, 0).sum(["station"]) / count

    count = np.maximum(column("used").sum(["station"]), 1)
    predicted = column("fitted") ** 0.5
    size = 1.0
    if "leave_one_out_residual" in reports:
        residual = column("leave_one_out_residual")
        predicted = np.maximum(column("observed") ** 0.5 - residual, 0)
        size = _up_to(mean(column("observed") - predicted**2) / (mean(residual**2) + 1e-200), _LARGEST_FACTOR)
    spread = mean((predicted - mean(predicted)) ** 2) ** 0.5 + 1e-100
    usual = np.maximum(mean(_up_to(predicted / spread, 1)), 1 / count)
    return Formula.of(_up_to(root / spread, 1) * size / usual).where(column("used").sum(["station"]) > 0, 1)


def _up_to(values: Formula, most: float) -> Any:
    return np.minimum(np.maximum(values, 0), most)
