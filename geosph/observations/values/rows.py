"""Errors that say where in a table the trouble lies."""

from typing import Any

import numpy as np
import pandas as pd

from geosph.errors import GeosphError

# The name of the index of a table that was read from text.
LINE = "line"


def at_row(table: pd.DataFrame | pd.Series, wrong: Any, message: str) -> GeosphError:
    """The error for the first row that `wrong` marks."""
    label = table.index[np.argmax(np.asarray(wrong))]
    return GeosphError(f"{'Line' if table.index.name == LINE else 'Row'} {label}: {message}")


def at_cell(column: pd.Series, cell: object, message: str) -> GeosphError:
    """The error for the first row that holds this cell."""
    return at_row(column, column.astype(str).str.strip() == str(cell).strip(), message)
