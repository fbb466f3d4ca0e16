"""The checks before a series is turned into its anomalies, climatology, trend or longer periods."""

from functools import partial
from typing import Any

import numpy as np

from geosph.conventions.seasons import Clock, Seasons
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, has_dates_or_years
from geosph.core.breaks.neighbours import clear_steps
from geosph.core.sphere import unit_vectors
from geosph.core.standing import FEWEST_PEERS
from geosph.errors import GeosphError, warn
from geosph.quantity import Kind
from geosph.reconstruction.climate.anomalies import Anomalies
from geosph.reconstruction.climate.climatology import Climatology
from geosph.reconstruction.climate.departures import Departures, FromRecord, RecordNormal
from geosph.reconstruction.climate.operators import has_reports, time_axis
from geosph.reconstruction.climate.periods import Baseline, baseline_slices, one_cycle, span_of, years_covered
from geosph.reconstruction.climate.records import years_of_record, years_with_spread
from geosph.reconstruction.climate.references import from_field, from_grid, is_field
from geosph.reconstruction.climate.resampling import Resampled, Rolled
from geosph.reconstruction.climate.standing import Percentiles, PrecipitationIndex
from geosph.reconstruction.climate.trends import Trend
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.winds import is_wind

# A trend draws a warning if so many stations, and this share of them, have a clear step.
_FEWEST_STEPPING = 4
_MANY_STEPPING = 0.1
# The fewest years of a baseline for a distribution, by the WMO's guide to the SPI (WMO-No. 1090).
_FULL_BASELINE = 20


def _baseline(source: Field, baseline: Baseline | None, what: str) -> tuple[np.ndarray, Seasons]:
    axis = time_axis(source, what)
    chosen = np.arange(axis.size) if baseline is None else baseline_slices(axis, baseline, partial(has_reports, source))
    seasons = Seasons.of(axis)
    design = seasons.weights(axis)
    # No slice may need the baseline's mean for a season that the baseline hardly sees.
    inverse = np.linalg.inv(design[chosen].T @ design[chosen] + 1e-9 * np.eye(len(seasons)))
    if np.einsum("ij,ij->i", design @ inverse, design).max() > 1.5:
        raise GeosphError(
            f"The baseline {span_of(axis[chosen])} lacks some of the record's seasons. Choose a longer one."
        )
    return chosen, seasons


def _check_kind(source: Field, relative: bool, standardized: bool) -> None:
    quantity = source.quantity
    if relative and standardized:
        raise GeosphError(
            "An anomaly is either a percentage or standardized. Give only one of relative= and standardized=."
        )
    if relative and (quantity.kind is Kind.DIRECTION or is_wind(source)):
        raise GeosphError("A vector or its direction has no percentage of normal. Leave out relative=.")
    if standardized and is_wind(source):
        raise GeosphError("A vector has no one spread. Standardize its speed, or leave out standardized=.")
    if relative and quantity.lacks_true_zero:
        warn(
            f"{quantity.name!r} has no true zero{f' in {quantity.units}' if quantity.units else ''}, so a percentage "
            "of its normal means little. Leave out relative=, or use standardized=True."
        )


def anomalies(source: Field, baseline: Any, *, relative: bool, standardized: bool) -> Departures:
    """`baseline` is None, a first and a last date, a Field, or a gridded climatology."""
    _check_kind(source, relative, standardized)
    kind: dict[str, Any] = {"relative": relative, "standardized": standardized}
    if is_field(baseline):
        if standardized:
            raise GeosphError("An outside climatology has no spread from year to year. Leave out standardized=.")
        if isinstance(baseline, Field):
            return from_field(source, baseline, **kind)
        return from_grid(source, baseline, **kind)
    axis = time_axis(source, "An anomaly")
    years = None if baseline is None else years_of_record(source, axis, baseline)
    if years or (baseline is None and source.outside_record()):
        return FromRecord(source, years_with_spread(source, years) if standardized else years, **kind)
    chosen, seasons = _baseline(source, baseline, "An anomaly")
    if standardized and len(chosen) < 3 * len(seasons):
        raise GeosphError(
            f"The baseline {span_of(axis[chosen])} is too short for a spread, which needs each season three times."
        )
    if axis.size <= len(seasons):
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for anomalies: it has each season only once, so all would be "
            "zero. Fit a longer one, or give fit the history of one."
        )
    return Anomalies(source, chosen, **kind)


def climatology(source: Field, baseline: Baseline | None) -> Field:
    """A baseline in the record of a borrowed history gives the seasons that the fit's own slices have."""
    axis = time_axis(source, "A climatology")
    if baseline is not None and (years := years_of_record(source, axis, baseline)):
        seasons = source.isel({axis.dims[0]: one_cycle(axis, Seasons.of(axis))})
        return RecordNormal(FromRecord(seasons, years))
    return Climatology(source, _baseline(source, baseline, "A climatology")[0])


def _peers(source: Field, baseline: Baseline | None, what: str) -> np.ndarray:
    """The baseline's slices, if they are enough for a distribution."""
    if source.quantity.kind is Kind.DIRECTION:
        raise GeosphError(f"{what} needs values that have an order, and a direction has none. Take that of the speed.")
    axis = time_axis(source, what)
    chosen = np.arange(axis.size) if baseline is None else baseline_slices(axis, baseline, partial(has_reports, source))
    reported = chosen[has_reports(source)[chosen]]
    years = years_covered(axis[reported]) if len(reported) else 0
    if years < FEWEST_PEERS:
        raise GeosphError(
            f"{what} needs each season in at least {FEWEST_PEERS} years, and {span_of(axis[chosen])} has fewer. "
            "Fit a longer record, or extend one with these slices."
        )
    if years < _FULL_BASELINE - 0.5:
        warn(
            f"The baseline {span_of(axis[chosen])} has only {years:.0f} years, so extremes are poorly known. The WMO "
            f"asks for at least {_FULL_BASELINE} to 30."
        )
    return chosen


def percentiles(source: Field, baseline: Baseline | None) -> Percentiles:
    return Percentiles(source, _peers(source, baseline, "A percentile"))


def precipitation_index(source: Field, baseline: Baseline | None) -> PrecipitationIndex:
    if source.limits[0] != 0:
        raise GeosphError(
            f"The SPI is for amounts that cannot be negative, and {source.quantity.long_name} has no such bound. Take "
            "it of the totals themselves, from fit(bounds=(0, None)); or use anomalies(standardized=True)."
        )
    return PrecipitationIndex(source, _peers(source, baseline, "The SPI"))


def _warn_of_steps(fit: Fit) -> None:
    """The yearly means that a history keeps are enough to see the plainest breaks."""
    history = fit.history
    if history is None or fit.breaks is not None or fit.outside_record or "yearly_anomaly" not in history:
        return
    yearly = history["yearly_anomaly"].isel(dict.fromkeys(history["yearly_anomaly"].dims[2:-1], 0))
    yearly = yearly.mean("season").where(yearly.count("season") >= 0.7 * yearly.sizes["season"])
    placed = (history["lat"].notnull() & yearly.notnull().any("year")).values
    if fit.method.wind or placed.sum() < _FEWEST_STEPPING:
        return
    points = unit_vectors(history["lat"].values[placed], history["lon"].values[placed])
    stepping, tested = clear_steps(points, yearly.values[:, placed].astype(float))
    if stepping >= max(_FEWEST_STEPPING, _MANY_STEPPING * tested):
        warn(
            f"{stepping:,} of {tested:,} stations show a clear step against their neighbours, as a move or a new "
            "instrument leaves. Such steps bias a trend. Remove them: fit(..., history=True, breaks=True) (--breaks)."
        )


def trend(source: Field) -> Trend:
    axis = time_axis(source, "A trend")
    if not has_dates_or_years(axis):
        raise GeosphError("A trend per decade needs dates or years along time, and these slices have mere labels.")
    if (reported := has_reports(source)).any() and not reported.all():  # empty slices count for nothing
        source = source.isel({axis.dims[0]: np.flatnonzero(reported)})
        axis = axis[reported]
    seasons = Seasons.of(axis)
    if axis.size < max(4, 2 * len(seasons)):
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for a trend, which needs four slices and each season twice."
        )
    if np.ptp(Clock.of(axis).years) < 1:
        warn(
            f"The record, {span_of(axis)}, is shorter than a year, so its trend cannot be told from the cycle of the "
            "seasons, and says nothing of a decade."
        )
    _warn_of_steps(source.fit)
    if source.quantity.kind is Kind.DIRECTION:  # its turn from the normal has no jump at north
        source = Anomalies(source, np.arange(axis.size))
    return Trend(source, np.arange(axis.size))


def _check_periods(source: Field, how: str) -> None:
    quantity = source.quantity
    if CLIMATOLOGY_BOUNDS in source.bounds:
        raise GeosphError("A climatology has no time to resample. Resample the series first, and take its climatology.")
    if how == "sum" and (quantity.kind is Kind.DIRECTION or is_wind(source)):
        raise GeosphError("A wind or a direction has no total. Use mean().")
    if how == "sum" and quantity.is_rate:
        warn(
            f"{quantity.name!r} is a rate, in {quantity.units}, and sum() adds up its slices as they are. That is a "
            "total only if each slice is one such unit of time long. Otherwise take mean(), and multiply by the "
            "period's length."
        )


def rolled(source: Field, size: int, min_coverage: float, how: str) -> Rolled:
    _check_periods(source, how)
    field = Rolled(source, size, float(min_coverage), how)
    if (field.periods.members >= 0).sum(axis=1).max() < size * min_coverage:
        warn(
            f"The record has no {size} slices in a row, so every window is NaN. Give rolling a lower min_coverage= to "
            "accept that."
        )
    return field


def resampled(source: Field, freq: str, min_coverage: float, how: str) -> Resampled:
    _check_periods(source, how)
    axis = time_axis(source, "Resampling")
    field = Resampled(source, freq, float(min_coverage), how)
    periods = field.periods
    covered = np.bincount(periods.of_slices, periods.lengths, field.count) / np.maximum(periods.expected, 1e-9)
    if covered.max() < min_coverage * (1 - 1e-9):
        warn(
            f"The slices of {span_of(axis)} cover at most {covered.max():.0%} of any period of {freq!r}, so every "
            "one is NaN. Give resample a lower min_coverage= to accept that."
        )
    return field
