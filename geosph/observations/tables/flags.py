"""Columns that qualify another: flags whose meaning is plain are applied, and the others are named."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.errors import listing
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import CODES
from geosph.observations.values.numbers import TRACES
from geosph.quantity import Kind, Quantity

GIVE_UNITS = "Say it with units=, as in {'tas': '0.1 degC'} (--units 'tas=0.1 degC')."
FAILED = "Left out what failed the producer's quality checks: {}. To keep it, use keep_flagged=True (--keep-flagged)."
_WRONG = (
    r"missing|no ?data|invalid|not valid|bad|wrong|erroneous|error|fail(?:ed)?|rejected|suspect|suspicious|doubtful"
)
_SCALE = r"(?i)(?:.*[ _])?(?:scale(?:[ _]?factor)?|multiplier|divisor)"


def _owner(qualifier: str, names: list[str], measured: list[str]) -> str | None:
    """The variable in its name; or else the column before it."""
    named = [name for name in measured if re.search(rf"(?i)(?<![a-z]){re.escape(name)}(?![a-z])", qualifier)]
    before = names[: names.index(qualifier)][-1:]
    return max(named, key=len, default=next((name for name in before if name in measured), None))


def heeding_flags(
    rows: Mapping[str, Any],
    attrs: Mapping[str, Mapping[str, Any]],
    legends: Mapping[str, Mapping[str, str]],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, Array]:
    """The variables that flags change."""
    names = list(attrs)
    measured = [name for name in names if rows[name].dtype.kind == "f" and not attrs[name].get(CODES)]
    for name in (name for name in measured if re.fullmatch(_SCALE, name) and (rows[name] != 1).any()):
        notes.warn(f"The column {name!r} looks like a scale of other values, and was not applied. {GIVE_UNITS}")
    changed: dict[str, Array] = {}
    for flag in (name for name in names if attrs[name].get(CODES)):
        if (owner := _owner(flag, names, measured)) is None:
            continue
        numbers, codes = pd.factorize(rows[flag])
        meanings = [legends.get(flag, {}).get(code, code).casefold() for code in as_text(codes)]
        values = changed.get(owner, rows[owner])
        is_amount = Quantity.named(owner, attrs[owner]).kind is Kind.AMOUNT
        wrong = [i for i, meaning in enumerate(meanings) if re.fullmatch(_WRONG, meaning)]
        traces = [i for i, meaning in enumerate(meanings) if meaning == "trace" or (meaning == "t" and is_amount)]
        if traces and (is_trace := np.isin(numbers, traces) & np.isnan(values)).any():
            notes.count(TRACES, is_trace.sum(), f"in {owner!r}, by {flag!r}")
            values = changed[owner] = np.where(is_trace, 0, values)
        if wrong:
            notes.heeded.add("keep_flagged")
        if wrong and not options.keep_flagged:
            is_wrong = np.isin(numbers, wrong)
            notes.count(FAILED, (is_wrong & np.isfinite(values)).sum(), f"of {owner!r}, by {flag!r}")
            values = changed[owner] = np.where(is_wrong, np.nan, values)
        if "m" in meanings and set(values[numbers == meanings.index("m")]) == {0}:
            notes.warn(f"{owner!r} is 0 wherever {flag!r} is M, and was kept. If M is for missing, mask those reports.")
        if unknown := [code for i, code in enumerate(as_text(codes)) if code and i not in (*wrong, *traces)]:
            notes.add(f"Flags of {owner!r} that were not applied, in {flag!r}: {listing(unknown)}.")
    return changed
