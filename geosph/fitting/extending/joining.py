"""A record with later slices: which of them are fitted, and how they take their place."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.core.spacetime.window import WindowSettings
from geosph.errors import GeosphError, counted, listing, warn
from geosph.fitting.background import matched_background
from geosph.fitting.extending.later import RECENT, later_series, wind_names
from geosph.fitting.extending.recorded import joined_series, on_recorded_stations, recorded_series, repeats_record
from geosph.fitting.extending.watching import watch
from geosph.fitting.model import Model
from geosph.fitting.series import Series
from geosph.labels import value_label
from geosph.observations.files.gridded import opened
from geosph.reconstruction.climate.operators import as_indexer
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.seams import MismatchError, Seam
from geosph.reconstruction.terms.background import Background

_AGAIN = "Fit the whole record again, with the new reports."


def extended(field: Field, obs: xr.Dataset, given: dict[str, Any], *, replacing: bool, skip_repeats: bool) -> Fit:
    """`given` are the options of `extend`. With `skip_repeats`, slices that repeat the record's are passed over."""
    record = _checked_record(field)
    model = Model.of(record)
    dim = time_dim(record.reports["status"])
    times = record.reports.indexes[dim]
    background = given.pop("background")
    later = later_series(record, obs, given)

    is_there = times.isin(later.observed.indexes[dim])
    recorded = recorded_series(record.isel({dim: np.union1d(np.flatnonzero(is_there), [len(times) - 1])}), later)
    keeps_weights = given["weights"] is None and "weights" not in record.named
    if keeps_weights and recorded.arrays["weight"].ndim > 1:
        raise GeosphError("The record's weights change in time. Give those of the new reports as weights=.")
    later = on_recorded_stations(later, recorded, keeps_weights=keeps_weights)
    if skip_repeats:
        if (is_repeat := repeats_record(later, recorded)).all():
            return record
        later = later.isel({dim: np.flatnonzero(~is_repeat)})
    new_times = later.observed.indexes[dim]
    _check_replaced(recorded, later, replacing=replacing)

    fitted = _fitted(model, record, later, background)
    try:
        joined = record.followed_by(fitted, _seam(later, times, fitted.reports.indexes[dim]))
    except MismatchError as error:
        remedy = "Give it on the same grid as before." if str(error).startswith("background") else _AGAIN
        raise GeosphError(f"The new slices differ from the record in this part: {error}. {remedy}") from None
    is_new = joined.reports.indexes[dim].isin(new_times)
    recent = slice(max(int(is_new.argmax()) - RECENT, 0), int(np.flatnonzero(is_new)[-1]) + 1)
    watch(replace(joined, reports=joined.reports.isel({dim: recent})), is_new[recent])
    return replace(joined, exact_ids=later.exact_ids)


def _checked_record(field: Field) -> Fit:
    """In the order of time."""
    if field.steps:
        raise GeosphError(
            f"Only a fit itself can be extended, and this field is derived: {field.steps[0].description}. Extend the "
            "fit, and derive from that."
        )
    reports = field.fit.reports
    if (dim := time_dim(reports["status"])) not in reports.indexes:
        raise GeosphError("This fit has no time axis to extend. Keep it, as with isel(time=[0]).")
    times = reports.indexes[dim]
    return field.fit if times.is_monotonic_increasing else field.fit.isel({dim: times.argsort()})


def _check_replaced(recorded: Series, later: Series, *, replacing: bool) -> None:
    dim = later.dims[0]
    shared = later.observed.indexes[dim].intersection(recorded.observed.indexes[dim])
    if not len(shared):
        return
    labels = listing(map(value_label, shared.values), 3)
    if not replacing:
        raise GeosphError(
            f"The record has {labels} already. Pass replace=True (--replace) to fit that again from these reports, or "
            "leave it out of them."
        )
    old, new = (series.observed.sel({dim: shared}).values for series in (recorded, later))
    if lost := int((np.isfinite(old) & np.isnan(new[..., : old.shape[-1]])).sum()):
        warn(
            f"The record had {counted(lost, 'report')} for {labels} that the new ones lack, and has lost them. A slice "
            "is replaced whole, so give all of its reports, and not only the late ones."
        )


def _seam(series: Series, earlier: pd.Index, later: pd.Index) -> Seam:
    """A later slice takes the place of an earlier one of the same time."""
    rows = np.r_[np.flatnonzero(~earlier.isin(later)), len(earlier) + np.arange(len(later))]
    order = rows[earlier.append(later)[rows].argsort()]
    further = dict(zip(series.dims[1:], series.shape[1:], strict=True))
    return Seam(series.dims[0], len(earlier), len(later), as_indexer(order), further)


def _within(times: pd.Index, new_times: pd.Index, window: WindowSettings) -> pd.Index:
    """Those that the new ones reach, in the whole groups in which a fit of all would solve them."""
    every = times.union(new_times)
    reached = every.get_indexer(new_times)[:, None] + np.arange(-window.lags, window.lags + 1)
    return every[np.isin(np.arange(len(every)) // window.group, reached // window.group)]


def _fitted(model: Model, record: Fit, later: Series, background: Any) -> Fit:
    """The later slices and, with a time scale, the earlier ones that they reach, which in turn need their own halo."""
    dim = later.dims[0]
    wanted = later.observed.indexes[dim]
    series = later
    if model.window:
        if "stated_variance" in later.arrays:
            raise GeosphError(
                f"With a time scale, earlier slices are fitted again, but their errors= are not kept. {_AGAIN}"
            )
        times = record.reports.indexes[dim]
        wanted = _within(times, wanted, model.window)
        rows = np.flatnonzero(times.isin(_within(times, wanted, model.window)))
        earlier = recorded_series(record.isel({dim: rows}), later)
        series = joined_series(earlier, later, _seam(later, times[rows], later.observed.indexes[dim]))
    fitted = model.apply(replace(series, background=_background(record, series, background)))
    return fitted.isel({dim: as_indexer(series.observed.indexes[dim].get_indexer(wanted))}).through(dask.compute)


def _background(record: Fit, series: Series, given: Any) -> Background | None:
    kept = next((term for term in record.terms if isinstance(term, Background)), None)
    if kept is None:
        if given is not None:
            raise GeosphError("The record was fitted with no background. Leave background= out, or fit it again.")
        return None
    if given is None:
        return None if series.dims[0] in kept.cells.dims else kept
    names = wind_names(record)
    series = series.with_layout(link=kept.link, spiky=record.method.spiky)
    periods = xr.Dataset(coords=series.observed.coords).assign_coords(series.time_bounds)
    found = matched_background(series, opened(given), periods, (names.u, names.v) if record.method.wind else None)[1]
    return replace(found, orography=kept.orography)
