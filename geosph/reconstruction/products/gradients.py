"""The gradient of a field, eastward and northward, per metre."""

from functools import partial

import numpy as np

from geosph.core.harmonics.vectors import gradients
from geosph.core.sphere import EARTH_RADIUS_KM, Array, east_and_north_vectors, latitude_and_longitude
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target

_METRES = 1000 * EARTH_RADIUS_KM


def gradient(field: Field, target: Target) -> Formula:
    """Along a dimension `_way`: exact for a polynomial, and by central differences for any other field."""
    if field.is_polynomial and field.link.is_linear:
        inputs, sizes = {"coefficients": field.coefficients(Request())}, {"_way": 2, **target.sizes}
        load = 3 * (field.degree + 1) ** 2
        return by_slices(partial(_differentiate, target), field.slices.variable, inputs, sizes, load=load)
    step = _small_step(field)
    values = field.values(Request(_stencil(target, step)))
    return (values.take("_side", 0) - values.take("_side", 1)) / (2 * step * _METRES)


def _differentiate(target: Target, arrays: Arrays) -> Array:
    return np.stack(gradients(arrays["coefficients"], target.synthesise, *target.flat()), axis=1) / _METRES


def _small_step(field: Field) -> float:
    """An angle of about a hundredth of the stations' spacing, and at most 64 m."""
    smoothing = field.fit.method.smoothing
    twins = smoothing.twin_km / EARTH_RADIUS_KM if smoothing else 0
    return float(np.clip(twins / 5, 1e-8, 1e-5)) if twins else 1e-6


def _stencil(target: Target, step: float) -> Target:
    """A step ahead of each place and a step behind it, to the east and to the north."""
    ways = step * np.array(east_and_north_vectors(*target.flat()))
    lat, lon = latitude_and_longitude(target.points + np.array([ways, -ways]))
    shape = (2, 2, *target.shape)
    return Target(lat.reshape(shape), lon.reshape(shape), dims=("_side", "_way", *target.dims), coords={})
