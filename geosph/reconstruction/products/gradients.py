"""The gradient of a field, eastward and northward, per metre."""

import numpy as np
import xarray as xr

from geosph.core.harmonics.vectors import gradients
from geosph.core.sphere import EARTH_RADIUS_KM, Array, east_and_north_vectors, latitude_and_longitude
from geosph.reconstruction.fields.field import Request
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.mapping import Arrays, over_slices
from geosph.reconstruction.places.targets import Target

_METRES = 1000 * EARTH_RADIUS_KM


def gradient(fit: Fitted, target: Target) -> xr.Variable:
    """With a dimension `_component`: exact for a polynomial, and by central differences for any other field."""
    if not fit.has_own_harmonics:
        step = small_step(fit)
        values = fit.latent(Request(stencil(target, step)))
        return (values.isel(_side=0) - values.isel(_side=1)) / (2 * step * _METRES)

    def differentiate(arrays: Arrays) -> Array:
        return np.stack(gradients(arrays["field"], target.synthesise, *target.flat()), axis=1) / _METRES

    return over_slices(
        differentiate,
        fit.slices.variable,
        {"field": fit.coefficients()},
        {"_component": 2, **target.sizes},
        weight=3 * (fit.degree + 1) ** 2,
    )


def small_step(fit: Fitted) -> float:
    """An angle of about a hundredth of the stations' spacing, and at most 64 m."""
    smoothing = fit.model.method.smoothing
    twins = smoothing.twin_km / EARTH_RADIUS_KM if smoothing else 0
    return float(np.clip(twins / 5, 1e-8, 1e-5)) if twins else 1e-6


def stencil(target: Target, step: float) -> Target:
    """A step ahead of each place and a step behind it, to the east and to the north."""
    ways = step * np.array(east_and_north_vectors(*target.flat()))
    lat, lon = latitude_and_longitude(target.points + np.array([ways, -ways]))
    shape = (2, 2, *target.shape)
    return Target(lat.reshape(shape), lon.reshape(shape), dims=("_side", "_component", *target.dims), coords={})
