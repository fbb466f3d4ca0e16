"""The table of reports of a fit with a history: gaps are filled from each station's own residuals too."""

from functools import partial

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.showers import any_wet
from geosph.reconstruction.formulas import Formula


def with_gaps_filled(fit: Fit, scale: xr.Variable, persistence: Array, normal_noise: xr.Variable) -> xr.Dataset:
    """From the fit to the standardised anomalies. `normal_noise` is the variance of normals about their field."""
    reports = fit.reports.variables
    link = fit.link
    kept = reports["fitted"].notnull() & ~reports["rejected"]
    residuals = reports["leave_one_out_residual"]
    estimate = link.forward(Formula.of(reports["filled"])) + Formula.of(scale) * _carried(residuals, persistence)
    filled = Formula.of(reports["filled"]).where(kept, link.median(estimate * any_wet(fit)))
    sites = [dim for dim in kept.dims if dim not in reports["status"].dims]
    anomaly_noise = reports["noise_std"] ** 2 * (scale**2).where(kept).mean(sites)
    changed = {
        "filled": filled.lazy(reports["status"], last=sites),
        "noise_std": (anomaly_noise + normal_noise) ** 0.5,
        "leave_one_out_residual": (residuals * scale).astype(np.float32),
    }
    return fit.reports.assign({name: reports[name].copy(data=new.data) for name, new in changed.items()})


def _carried(residuals: xr.Variable, persistence: Array) -> xr.Variable:
    """What a station's residuals before and after each slice say of its residual there."""
    depth = min(persistence.shape[-1], residuals.shape[0] - 1)
    carry = partial(_carry, persistence[..., :depth, None])
    whole = residuals.data.rechunk(dict.fromkeys(range(1, residuals.ndim), -1))
    meta = np.empty((0,) * residuals.ndim)
    carried = whole.map_overlap(carry, depth={0: depth}, boundary="none", dtype=float, meta=meta)
    return xr.Variable(residuals.dims, carried.rechunk(residuals.data.chunks))


def _carry(weights: Array, residuals: Array) -> Array:
    """A weighted mean of the residuals around each slice, shrunk toward zero. `weights` are by lag."""
    known = np.isfinite(residuals)
    total = np.zeros(residuals.shape)
    mass = np.zeros(residuals.shape)
    residuals = np.where(known, residuals, 0)
    for lag in range(1, weights.shape[-2] + 1):
        for here, there in ((slice(lag, None), slice(-lag)), (slice(-lag), slice(lag, None))):
            total[here] += weights[..., lag - 1, :] * residuals[there]
            mass[here] += weights[..., lag - 1, :] * known[there]
    return total / (1 - 2 * weights.sum(axis=-2) + mass)
