"""The gradient of a field, eastward and northward, per metre."""

from functools import partial

import numpy as np

from geosph.core.harmonics.vectors import gradients
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.stencils import small_step, stencil
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.products.describing import finest_scale_km

_OF_FINEST_SCALE = 0.05
_METRES = 1000 * EARTH_RADIUS_KM


def gradient(field: Field, target: Target) -> Formula:
    """Along a dimension `_way`: exact for a polynomial, and by central differences for any other field."""
    if field.is_polynomial and field.link.is_linear:
        inputs = {"coefficients": field.coefficients(Request())}
        sizes = {"_way": 2, **target.sizes}
        load = 3 * (field.degree + 1) ** 2
        return by_slices(partial(_differentiate, target), field.slices.variable, inputs, sizes, load=load)
    if field.link.is_censored:  # its mean holds the variance, which is too rough for a small step
        step = _OF_FINEST_SCALE * finest_scale_km(field) / EARTH_RADIUS_KM
    else:
        step = small_step(field.fit.method)
    values = field.values(Request(stencil(target, step)))
    return (values.take("_side", 0) - values.take("_side", 1)) / (2 * step * _METRES)


def _differentiate(target: Target, arrays: Arrays) -> Array:
    return np.stack(gradients(arrays["coefficients"], target.synthesise, *target.flat()), axis=1) / _METRES
