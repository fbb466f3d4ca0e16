"""Means and differences, as the quantity needs them. A direction is averaged as a unit vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from geosph.quantity import Kind, Quantity
from geosph.reconstruction.formulas import Formula, contract
from geosph.reconstruction.places.regions import total
from geosph.reconstruction.places.targets import Target

_QUARTER_TURN = xr.Variable("_axis", [0, np.pi / 2])


def summable(quantity: Quantity, values: Formula) -> Formula:
    """In a form that may be weighted and added up."""
    if quantity.kind is Kind.DIRECTION:
        return np.cos(np.radians(values) - _QUARTER_TURN)
    return values


def from_sum(quantity: Quantity, total: Formula) -> Formula:
    """The way back from `summable`."""
    if quantity.kind is Kind.DIRECTION:
        return Formula.of(np.degrees(np.arctan2(total.take("_axis", 1), total.take("_axis", 0)))) % 360
    return total


def difference(quantity: Quantity, values: Formula, reference: Formula) -> Formula:
    if quantity.kind is Kind.DIRECTION:
        return (values - reference + 180) % 360 - 180
    return values - reference


def weighted_sum(values: Formula, weights: Formula, target: Target, dims: Sequence[Any]) -> Formula:
    """A place with no weight may be NaN."""
    values = values.where(weights != 0, 0)
    return contract(values, weights, *dims) if target.regions is None else total(values * weights, target, dims)
