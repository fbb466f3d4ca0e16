"""A baseline that lies in the earlier record from which a fit's history was learned."""

import json
import re

import numpy as np
import xarray as xr

from geosph.conventions.seasons import Clock
from geosph.errors import GeosphError, warn
from geosph.reconstruction.climate.periods import COMPLETE, Baseline
from geosph.reconstruction.fields.field import Field

_TOGETHER = "Fit the baseline's years and the new slices together."
_WHOLE_YEARS = (r"(\d{1,4})(?:-0?1(?:-0?1)?)?", r"(\d{1,4})(?:-12(?:-3[01])?)?")


def years_of_record(source: Field, axis: xr.DataArray, baseline: Baseline) -> tuple[int, int] | None:
    """The first and the last, or None if the fit's own slices cover the baseline as well as the earlier record does."""
    history = source.fit.history
    ends = (baseline.start, baseline.stop) if isinstance(baseline, slice) else baseline
    found = [re.match(r"\d+", str(end)) for end in ends] if np.ndim(ends) == 1 and len(ends) == 2 else [None]
    if history is None or not source.fit.outside_record or not all(found):
        return None
    first, last = (int(year[0]) for year in found if year)
    recorded = [int(year) for year in re.findall(r"(?:^| )(\d+)(?=[-. ]|$)", history.attrs["record"])]
    own = np.unique(np.floor(Clock.of(axis).years))
    if min(last, recorded[-1]) - max(first, recorded[0]) + 1 <= ((first <= own) & (own <= last)).sum():
        return None
    if not source.outside_record():
        return None
    if not all(re.fullmatch(pattern, str(end)) for pattern, end in zip(_WHOLE_YEARS, ends, strict=True)):
        raise GeosphError(f"A baseline in the history's record is of whole years, such as ('{first}', '{last}').")
    _check_history(source, history)
    has_reports = history["yearly_anomaly"].sel(year=slice(first, last)).notnull()
    covered = float(
        has_reports.any([dim for dim in has_reports.dims if dim not in ("year", "season")]).sum("year").mean()
    )
    if covered < (last - first + 1) / 2:
        raise GeosphError(
            f"The baseline {first} to {last} lies mostly outside the history's record, {history.attrs['record']}. "
            "Choose one within it."
        )
    if covered < COMPLETE * (last - first + 1):
        warn(f"The history has reports from only {covered:.3g} years of the baseline {first} to {last}.")
    return first, last


def _check_history(source: Field, history: xr.Dataset) -> None:
    if "yearly_anomaly" not in history:
        raise GeosphError("This history is too old to hold its years. Learn it again, with fit(history=True).")
    lasting, changing = json.loads(history.attrs["covariates"])
    if unknown := [name for name in changing if name not in lasting]:
        raise GeosphError(f"The history does not hold the past values of the covariate {unknown[0]!r}. {_TOGETHER}")
    cadence = json.loads(history.attrs["seasons"])["cadence"]
    if source.link.transform and cadence not in ("monthly", "yearly"):
        raise GeosphError(
            f"The history holds seasonal means of the {source.link.transform} of {cadence} reports, which do not give "
            f"the mean of the reports. {_TOGETHER}"
        )


def years_with_spread(source: Field, years: tuple[int, int] | None) -> tuple[int, int]:
    """Those from which a spread is taken: by default, all of the record."""
    history = source.fit.history
    assert history is not None
    _check_history(source, history)
    if (cadence := json.loads(history.attrs["seasons"])["cadence"]) not in ("monthly", "yearly"):
        raise GeosphError(
            f"The history holds seasonal means, which do not give the spread of {cadence} values. {_TOGETHER}"
        )
    return years or (int(history["year"][0]), int(history["year"][-1]))
