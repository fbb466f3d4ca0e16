"""Station ids and other labels as text."""

import codecs
from typing import Any

import numpy as np
import pandas as pd

from geosph.core.sphere import Array


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("geosph-western", _as_windows_1252)


def decode_western(raw: bytes) -> str:
    """UTF-8, with any byte that is not taken as Windows-1252, of which Latin-1's letters are a part."""
    return raw.decode("utf-8", "geosph-western")


def as_text(column: Any) -> Array:
    """Ids as stripped text, with '' for none. Whole numbers lose the '.0' that floats give them."""

    def spelled(cell: object) -> str:
        if isinstance(cell, bytes):
            cell = decode_western(cell)
        if isinstance(cell, float | np.floating) and float(cell).is_integer():
            cell = int(cell)
        return str(cell).split("\0")[0].replace("\xa0", " ").strip()

    codes, cells = pd.factorize(np.asarray(column, object).ravel())
    return np.array([*map(spelled, cells), ""], object)[codes].reshape(np.shape(column))
