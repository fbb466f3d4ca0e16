"""Values that come in several units, brought to one."""

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.observations.notes import Notes
from geosph.quantity import Quantity
from geosph.units import spelled

_CONVERTED = "Values in other units were converted: {}."
_ASSUMED = "Values with no units were taken to be in those of the rest, and not converted: {}. Check that they are."


def converted(quantity: Quantity, values: Array, units: str, notes: Notes) -> Array:
    """From these `units` to those of the quantity. With no units they stay, which is told."""
    name = quantity.name
    count = int(np.isfinite(values).sum())
    if not units:
        notes.count(_ASSUMED, count, f"of {name!r} in {quantity.units!r}")
    if not units or spelled(units) == spelled(quantity.units):
        return values
    try:
        factor, shift = quantity.changed(units=units).conversion_to(quantity, name)
    except GeosphError:
        raise GeosphError(
            f"{name!r} comes in different units, {listing([str(quantity.units), units])}, and one cannot be converted "
            "to the other. Correct them, or read the two apart."
        ) from None
    notes.count(_CONVERTED, count, f"of {name!r} from {units!r} to {quantity.units!r}")
    return (values * factor + shift).round(10)


def in_one_unit(name: str, values: Array, units: Array, stated: str | None, notes: Notes) -> tuple[Array, str | None]:
    """`units` has those of each value, or ''. The one unit is the `stated` one, or else the commonest."""
    codes, distinct = pd.factorize(np.where(np.isfinite(values), units, ""))
    counts = np.bincount(codes) * (distinct != "")
    if not counts.any():
        return values, stated
    quantity = Quantity.named(name, {"units": stated or distinct[counts.argmax()]})
    values = values.copy()
    for code, own in enumerate(distinct):
        values[codes == code] = converted(quantity, values[codes == code], own or stated or "", notes)
    return values, quantity.units
