"""A series as its anomalies: which covariates they keep, and the reports less the normals and over the scale."""

import dask.array as da
import numpy as np

from geosph.core.slices import spread_slices
from geosph.core.sphere import Array
from geosph.fitting.series import Series

# A covariate goes with the normals if less than this share of its variance among the stations changes in time.
_CHANGING_SHARE = 0.1
_SAMPLED_SLICES = 48


def split_covariates(series: Series) -> tuple[list[str], list[str]]:
    """Those of the normals, and those of the anomalies: by their values, and not by their dimensions.

    Elevation is in both, since the lapse rate changes with the weather.
    """
    names = list(series.layout.covariates)
    changing = []
    if any(series.covariate(name).ndim > 1 for name in names):
        times = np.sort(spread_slices(series.shape[0], _SAMPLED_SLICES))
        block = series.take(times * (series.count // series.shape[0]))
        for name, values in zip(names, block.covariates, strict=True):
            known = np.ma.masked_where(~block.used, np.broadcast_to(values, block.used.shape))
            changes = known - known.mean(axis=0)
            if changes.var() > _CHANGING_SHARE * known.var():
                changing.append(name)
    of_normals = [name for name in names if name == "elevation" or name not in changing]
    return of_normals, [name for name in names if name == "elevation" or name in changing]


def usual_weight(series: Series) -> float:
    """The median of the user's weights, against which a penalty is tuned."""
    weights = series.arrays["weight"]
    if weights.ndim > 1:
        slices = np.unravel_index(spread_slices(series.count, _SAMPLED_SLICES), series.shape)
        weights = np.asarray(weights.vindex[slices] if isinstance(weights, da.Array) else weights[slices])
    if (weights > 0).any():
        return float(np.median(weights[weights > 0]))
    return 1.0


def changing_part(series: Series, covariates: list[str]) -> Series:
    """With only these covariates, and with no elevation to screen by."""
    part = series.with_covariates(covariates)
    return part.with_arrays(elevation=np.full(len(series.layout.ids), np.nan))


def standardised(series: Series, weights: Array, normals: Array, log_scale: Array) -> Series:
    """Less the normals and over the scale, which are (season, ..., station). `weights` is (time, season)."""
    values = series.arrays["values"]
    if isinstance(values, da.Array):
        seasons = da.from_array(weights, (values.chunks[0], -1))
    else:
        seasons = weights
    return series.less(np.tensordot(seasons, normals, 1), np.exp(np.tensordot(seasons, log_scale, 1)))
