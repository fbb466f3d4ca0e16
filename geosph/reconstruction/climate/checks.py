"""The checks before a series is turned into its anomalies, climatology or trend."""

import numpy as np

from geosph.errors import GeosphError
from geosph.intake.seasons import Seasons
from geosph.intake.time_axis import as_dates
from geosph.quantity import Kind
from geosph.reconstruction.climate.anomalies import Anomalies
from geosph.reconstruction.climate.climatology import Climatology
from geosph.reconstruction.climate.operators import time_axis
from geosph.reconstruction.climate.periods import Baseline, baseline_slices, span_of
from geosph.reconstruction.climate.records import years_of_record
from geosph.reconstruction.climate.trends import Trend
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.winds import is_wind


def _baseline(source: Field, baseline: Baseline | None, what: str) -> tuple[np.ndarray, Seasons]:
    axis = time_axis(source, what)
    chosen, seasons = baseline_slices(axis, baseline), Seasons.of(axis)
    design = seasons.weights(axis)
    # No slice may need the baseline's mean for a season that the baseline hardly sees.
    inverse = np.linalg.inv(design[chosen].T @ design[chosen] + 1e-9 * np.eye(len(seasons)))
    if np.einsum("ij,ij->i", design @ inverse, design).max() > 1.5:
        raise GeosphError(
            f"The baseline {span_of(axis[chosen])} lacks some of the record's seasons. Choose a longer one."
        )
    return chosen, seasons


def anomalies(source: Field, baseline: Baseline | None, relative: bool) -> Anomalies:
    if relative and (source.quantity.kind is Kind.DIRECTION or is_wind(source)):
        raise GeosphError("A vector or its direction has no percentage of normal. Leave out relative=.")
    if baseline is None and source.outside_record():
        time_axis(source, "An anomaly")
        return Anomalies(source, np.empty(0, int), relative=relative)
    if baseline is not None and (years := years_of_record(source, time_axis(source, "An anomaly"), baseline)):
        return Anomalies(source, np.empty(0, int), relative=relative, years=years)
    chosen, seasons = _baseline(source, baseline, "An anomaly")
    if (axis := time_axis(source, "An anomaly")).size <= len(seasons):
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for anomalies: it has each season only once, so all would be "
            "zero. Fit a longer one, or give fit the history of one."
        )
    return Anomalies(source, chosen, relative=relative)


def climatology(source: Field, baseline: Baseline | None) -> Climatology:
    return Climatology(source, _baseline(source, baseline, "A climatology")[0])


def trend(source: Field) -> Trend:
    axis = time_axis(source, "A trend")
    if as_dates(axis) is None and not (axis.dtype.kind in "iuf" and axis.min() >= 1000 and axis.max() <= 3000):
        raise GeosphError("A trend per decade needs dates or years along time, and these slices have mere labels.")
    seasons = Seasons.of(axis)
    if axis.size < max(4, 2 * len(seasons)):
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for a trend, which needs four slices and each season twice."
        )
    if source.quantity.kind is Kind.DIRECTION:  # its turn from the normal has no jump at north
        source = Anomalies(source, np.arange(axis.size))
    return Trend(source, np.arange(axis.size))
