"""Whether the model of a record still suits its latest slices."""

import warnings

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import listing, warn
from geosph.reconstruction.fields.fit import Fit

_AGAIN = "If the reports are right, fit the whole record again"
# So many earlier slices show what is usual.
_FEWEST_SLICES = 12
# The noise has changed if it is so many times that of the noisiest earlier slice.
_NOISIER = 1.5
# Fewer reports than this leave a slice's noise unsure by more than a fifth.
_FEWEST_REPORTS = 12
# The screening has changed if it rejects this share of the reports, and so many times its earlier share.
_MANY_REJECTED = 0.1
_MORE_REJECTED = 3.0
# A break is looked for so many slices back. Residuals persist, so it takes twice the deviations of a gross error.
_SPANS = (3, 6, 12)
_DEVIATIONS = 8.0
_MAD = 1.4826


def watch(recent: Fit, is_new: Array) -> None:
    """Warn of what has changed in the slices that are new, among the recent ones of a record."""
    table = recent.reports[["observed", "fitted", "rejected", "noise_std", "n_used"]].compute()
    table = table.transpose(*recent.reports["status"].dims, ...)
    dim = table["noise_std"].dims[0]
    new = table.isel({dim: is_new})
    old = table.isel({dim: ~is_new})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of stations that have no reports
        change = _of_stations(old, new) or (old.sizes[dim] >= _FEWEST_SLICES and _of_reports(old, new, recent))
        stepping = [] if recent.method.spiky or not is_new[-1] else _stepping(table)
    if change:
        warn(f"The model no longer suits the reports: {change}. {_AGAIN}.")
    elif stepping:
        warn(
            f"Station {listing(stepping)} seems to have a new break: its last reports all depart from its neighbours "
            f"the same way. {_AGAIN}, with history=True and breaks=True."
        )


def _of_stations(old: xr.Dataset, new: xr.Dataset) -> str:
    if not old["observed"].size or "station_id" in old.coords:
        return ""
    was_seen, is_seen = (table["observed"].notnull().any(table["observed"].dims[:-1]) for table in (old, new))
    strangers = int((is_seen & ~was_seen).sum())
    were_steady = old["observed"].count() > 2 * was_seen.sum()  # and not platforms that each report once
    if were_steady and strangers > is_seen.sum() / 2:
        return f"{strangers:,} of the {int(is_seen.sum()):,} stations that report are new to it. Check their ids"
    return ""


def _of_reports(old: xr.Dataset, new: xr.Dataset, fit: Fit) -> str:
    kept = old["observed"].where(~old["rejected"])
    low, high = np.nanmin(kept), np.nanmax(kept)
    usual = float(new["observed"].median())
    if abs(usual - (low + high) / 2) > high - low and not fit.method.spiky:
        return f"they are about {usual:.4g}, and were from {low:.4g} to {high:.4g}. Check their units"
    before, now = (float(table["rejected"].sum() / max(int(table["observed"].count()), 1)) for table in (old, new))
    if now > max(_MANY_REJECTED, _MORE_REJECTED * before) and new["rejected"].sum() > 2:
        return f"it rejects {now:.0%} of them, where it rejected {before:.1%}"
    dim = old["noise_std"].dims[:1]
    noise = new["noise_std"].where(new["n_used"] >= _FEWEST_REPORTS)
    ratio = float((noise.median(dim) / old["noise_std"].max(dim)).max())
    if _NOISIER < ratio < np.inf and not fit.method.spiky:
        return f"they scatter {ratio:.1f} times as much as in any recent slice"
    return ""


def _stepping(table: xr.Dataset) -> list[str]:
    """The stations whose last residuals have left their earlier ones, with the clearest first."""
    residuals = (table["observed"] - table["fitted"]).values
    scores: Array = np.zeros(residuals.shape[1:])
    for span in (span for span in _SPANS if len(residuals) - span >= _FEWEST_SLICES):
        earlier = residuals[:-span]
        usual = np.nanmedian(earlier, axis=0)
        spread = _MAD * np.nanmedian(abs(earlier - usual), axis=0)
        spread = np.maximum(spread, np.nanmedian(spread))
        departures = (residuals[-span:] - usual) / np.where(spread > 0, spread, np.nan)
        is_alike = (departures > 1).all(axis=0) | (departures < -1).all(axis=0)
        is_known = np.isfinite(earlier).sum(axis=0) >= _FEWEST_SLICES
        size = abs(np.median(departures, axis=0)) * np.sqrt(span)
        scores = np.maximum(scores, np.where(is_alike & is_known, size, 0))
    by_station = scores.reshape(-1, scores.shape[-1]).max(axis=0)
    order = np.argsort(-by_station)
    return table["station"].values[order[by_station[order] > _DEVIATIONS]].tolist()
