"""Errors that say where in a table the trouble lies."""

from typing import Any

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError

# The name of the index of a table that was read from text.
LINE = "line"
NO_ROWS = "The table has no rows. Check that it was copied or downloaded whole."


def at_row(table: pd.DataFrame | pd.Series, wrong: Any, message: str) -> GeosphError:
    """The error for the first row that `wrong` marks."""
    label = table.index[np.argmax(np.asarray(wrong))]
    return GeosphError(f"{'Line' if table.index.name == LINE else 'Row'} {label}: {message}")


def at_cell(column: pd.Series, cell: object, message: str) -> GeosphError:
    """The error for the first row that holds this cell."""
    return at_row(column, column.astype(str).str.strip() == str(cell).strip(), message)


def factorized(column: pd.Series) -> tuple[Array, Array]:
    """A code for each row, or -1 if it is empty, and the distinct cells, so that each is parsed once."""
    codes, cells = pd.factorize(column if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy(object))
    return codes, np.asarray(cells, object)
