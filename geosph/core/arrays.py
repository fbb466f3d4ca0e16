"""Plain numbers from whatever array the user has: masked, pint, pandas or xarray."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from geosph.errors import GeosphError
from geosph.units import is_quantity


def numbers(given: Any, what: str) -> NDArray[np.float64]:
    """float64, with NaN for whatever is masked or missing."""
    if hasattr(given, "dims"):
        given = given.data
    if is_quantity(given):
        given = given.magnitude
    try:
        if hasattr(given, "to_numpy"):
            return given.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(given, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in given):
            given = np.ma.stack(given)
        return np.asarray(np.ma.filled(np.asanyarray(given, float), np.nan))
    except (TypeError, ValueError) as error:
        raise GeosphError(f"{what} must be numbers ({error}). Convert it, with NaN for what is missing.") from None


def node_labels(given: Any) -> Any:
    """The pandas Index along the last axis of a Series, DataFrame or DataArray; None if it has none."""
    if hasattr(given, "dims"):
        if given.dims:
            return getattr(given, "indexes", {}).get(given.dims[-1])
        return None
    return given.axes[-1] if hasattr(given, "axes") else None


def in_order_of(labels: Any, given: Any, what: str) -> NDArray[np.float64]:
    """`numbers`, with the last axis put in the order of `labels` if it has the same ones in another."""
    found = node_labels(given)
    values = numbers(given, what)
    if labels is None or found is None or len(found) != len(labels) or found.equals(labels):
        return values
    if not found.isin(labels).any():  # as for a table's columns beside a station list: the labels say nothing
        return values
    if not (found.is_unique and labels.isin(found).all()):
        raise GeosphError(
            f"{what} and the latitudes are labelled differently. Give them the same index, or pass bare arrays "
            "in the same order."
        )
    return values[..., found.get_indexer(labels)]
