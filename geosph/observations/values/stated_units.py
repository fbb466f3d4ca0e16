"""Values that come in several units, brought to one."""

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.observations.notes import Notes
from geosph.quantity import Quantity
from geosph.units import conversion, spelled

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


def _convert(units: str, wanted: str) -> bool:
    try:
        conversion(units, wanted, "")
    except GeosphError:
        return False
    return True


def inconvertible(units: Array, stated: str | None) -> list[list[str]]:
    """The groups among these that cannot be converted to the `stated` units, or else to the commonest."""
    groups = [[stated]] if stated else []
    for text in filter(None, pd.Series(units, dtype=object).value_counts().index):
        if group := next((group for group in groups if _convert(text, group[0])), None):
            group.append(text)
        else:
            groups.append([text])
    return groups[1:]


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
