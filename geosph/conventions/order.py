"""Which variables cannot cross: a minimum and its maximum, a mean between them, a dew point and its temperature."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations
from typing import NamedTuple

from geosph.errors import GeosphError
from geosph.quantity import Quantity, words_of

_STATISTICS = {"minimum": "min(?:imum)?", "mean": "mean|avg|average", "maximum": "max(?:imum)?"}
# The short names of the WMO, ECA&D, the DWD and ECMWF, from the minimum to the maximum.
_TRIPLES = (("tn", "tg", "tx"), ("tnk", "tmk", "txk"), ("mn2t", "", "mx2t"))
_DEW_POINT = r"dew ?point(?: temp(?:erature)?)?|dewp|dwp[fc]?|td|tdps|d 2 m|2 d"
_TEMPERATURE = r"(?:air )?temp(?:erature)?|tmp[fc]?|t|ta|tt|tas|t 2 m|2 t"


class Ordered(NamedTuple):
    """`low` times `factor`, plus `shift`, is at most `high`."""

    low: str
    high: str
    factor: float
    shift: float


def _statistics(quantity: Quantity) -> set[tuple[str, int]]:
    """Each way in which it is a minimum (0), a mean (1) or a maximum (2), and of what."""
    found = set()
    method = re.search(r"\b(?!area)\w+: (minimum|mean|maximum)", quantity.attrs.get("cell_methods", ""))
    if method and "standard_name" in quantity.attrs:
        found.add((quantity.attrs["standard_name"], list(_STATISTICS).index(method[1])))
    name = quantity.name.casefold()
    for place, pattern in enumerate(_STATISTICS.values()):
        rest, count = re.subn(pattern, "", name, count=1)
        if count:
            found.add((f"named {words_of(rest)}", place))
    return found | {(triple[0], triple.index(name)) for triple in _TRIPLES if name in triple}


def _is(quantity: Quantity, standard_name: str, pattern: str) -> bool:
    if "standard_name" in quantity.attrs:
        return quantity.attrs["standard_name"] == standard_name
    return bool(re.fullmatch(rf"(?:{pattern})(?: [cfk])?", words_of(quantity.name)))


def is_dew_point(quantity: Quantity) -> bool:
    return _is(quantity, "dew_point_temperature", _DEW_POINT)


def is_air_temperature(quantity: Quantity) -> bool:
    return _is(quantity, "air_temperature", _TEMPERATURE)


def _lies_below(low: Quantity, high: Quantity) -> bool:
    of_low = _statistics(low)
    of_high = _statistics(high)
    if any(subject == other and place < other_place for subject, place in of_low for other, other_place in of_high):
        return True
    are_extremes = any(place != 1 for _, place in of_low | of_high)
    return is_dew_point(low) and is_air_temperature(high) and not are_extremes


def ordered_pairs(quantities: Sequence[Quantity]) -> list[Ordered]:
    """By their CF metadata or their usual names. Units that cannot be converted speak against both."""
    pairs = []
    for low, high in permutations(quantities, 2):
        if _lies_below(low, high):
            with suppress(GeosphError):
                pairs.append(Ordered(low.name, high.name, *low.conversion_to(high, "")))
    return pairs
