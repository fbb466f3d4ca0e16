"""What a fit tells the user: before it runs where that can be known, and otherwise from its tasks."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from geosph.core.network import Fits, Status
from geosph.core.screening.spikes import piles_up
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.method import Method, check_exact_count, close_pairs
from geosph.core.solvers.unpenalised import SWINGING, swing_message
from geosph.core.sphere import EARTH_RADIUS_KM, Array, latitude_and_longitude, unit_vectors
from geosph.core.systems.neighbours import Neighbourhood
from geosph.errors import counted, listing
from geosph.fitting.block import Block

# Messages by topic. Each topic is raised once per fit.
Alerts = dict[str, str]
# Stands for all topics, in a fit that only serves another.
EVERY_TOPIC = "every topic"

_FOR_CONVERGENCE = f"Use a larger smoothing, or thin the network to {DENSE_STATIONS:,} reports."
# Rejections are a cluster if this many are linked, each among the so many nearest reports of another.
_CLUSTERED = 5
_LINKED = 6


def _first(block: Block, slices: Array) -> str:
    """', first on 2020-01-01,' or, where slices have no labels, a comma."""
    return f", first{label}," if (label := block.label(slices[0])) else ","


def unsaid(found: Alerts, said: Iterable[str]) -> Alerts:
    said = set(said)
    return {topic: message for topic, message in found.items() if not said & {topic, EVERY_TOPIC}}


def about_few_reports(block: Block, method: Method, *, is_whole: bool) -> Alerts:
    """For slices that are fitted on their own."""
    fewest = method.fewest_reports(len(block.covariates))
    if not len(short := np.flatnonzero(block.used.sum(axis=1) < fewest)):
        return {}
    at_least = "" if is_whole else "At least "
    remedy = "" if method.smoothing else " A lower degree needs fewer."
    return {
        "few": f"{at_least}{counted(len(short), 'slice')} had too few reports (under {fewest:,}){_first(block, short)} "
        f"and became NaN; see diagnostics['status'].{remedy}"
    }


def about_data(block: Block, method: Method, *, is_whole: bool) -> Alerts:
    """Needs no solve. `is_whole` says that the block is the entire series, so that its counts are totals."""
    alerts = {}
    at_least = "" if is_whole else "At least "
    if (lacking := block.lacks_covariate).any():
        filled = int((lacking & block.used).sum())
        if filled:
            fates = [f"{filled:,} took their elevation from the bundled orography"]
        else:
            fates = []
        fates += [f"{lacking.sum() - filled:,} were left out"] if lacking.sum() > filled else []
        alerts["covariate"] = (
            f"{at_least}{counted(int(lacking.sum()), 'report')} from {listing(block.ids[lacking.any(axis=0)], 3)} "
            f"lacked a covariate: {' and '.join(fates)}. See diagnostics['n_missing_covariate']."
        )
    alerts |= _about_bounds(block) | _about_background(block)
    if method.smoothing and not method.smoothing.time:
        alerts |= _about_constant_covariates(block)
    if method.closed_form:
        return alerts
    exact = block.exact & block.used
    most = int(exact.sum(axis=1).argmax())
    check_exact_count(
        int(exact[most].sum()) // method.components, method.degree, block.label(most) if len(block.exact) > 1 else ""
    )
    for i in range(len(exact)) if len(block.lat) > 1 else [0]:
        together = exact[i : i + 1] if len(block.lat) > 1 else exact
        if message := _close_pair(
            block.lat[i], block.lon[i], together[:, : len(block.ids) // method.components], block.ids, method.degree
        ):
            return alerts | {"close": message}
    return alerts


def _about_constant_covariates(block: Block) -> Alerts:
    for name, covariate in zip(block.layout.covariates, block.covariates, strict=True):
        values = np.ma.masked_array(np.broadcast_to(covariate, block.used.shape), ~block.used)
        is_constant = (np.ma.ptp(values, axis=1) == 0).filled(False) & (block.used.sum(axis=1) > 1)
        if is_constant.any():
            return {
                "constant": f"The covariate {name!r} is the same at all stations of some slices"
                f"{_first(block, np.flatnonzero(is_constant))} so its effect is not known there, and the field holds "
                "only for that value. For a flag of the network, networks= carries the offset over from other slices."
            }
    return {}


def _about_bounds(block: Block) -> Alerts:
    low, high = block.link.bounds
    if (beyond := block.exact & block.used & ((block.values < low) | (block.values > high))).any():
        return {
            "bounds": f"Exact station {listing(block.ids[beyond.any(axis=0)])} reports a value outside the bounds, "
            "so the field stops at the bound there. Widen bounds=, or unmark it."
        }
    if block.layout.unseen and (values := block.values[block.used]).any() and piles_up(values, 0, -1):
        return {
            "bounds": "The reports have many zeros and nothing below, as rain does. They were lazy and not tuned on, "
            "so that was not known in time: showers may be rejected, and the field may go negative. Pass "
            "bounds=(0, None)."
        }
    return {}


def _about_background(block: Block) -> Alerts:
    if block.offset is None or not block.layout.centred:
        return {}
    if not (lost := ~np.isnan(block.values) & block.sound & np.isnan(block.offset)).any():
        return {}
    return {
        "background": f"The background does not cover station {listing(block.ids[lost.any(axis=0)])}"
        f"{_first(block, np.flatnonzero(lost.any(axis=1)))} so those reports were left out."
    }


def _close_pair(lat: Array, lon: Array, exact: Array, ids: Array, degree: int) -> str | None:
    marked = np.flatnonzero(exact.any(axis=0))
    pairs = close_pairs(unit_vectors(lat[marked], lon[marked]), degree)
    pairs = [pair for pair in pairs[:10_000] if (exact[:, marked[pair[0]]] & exact[:, marked[pair[1]]]).any()]
    if not pairs:
        return None
    one, other, angle = pairs[0]
    more = f" (as are {counted(len(pairs) - 1, 'more pair')})" if len(pairs) > 1 else ""
    return (
        f"Exact stations {str(ids[marked[one]])!r} and {str(ids[marked[other]])!r} are only "
        f"{angle * EARTH_RADIUS_KM:.3g} km apart, too close for degree {degree}{more}. Any difference between them "
        "makes the field overshoot around them: mark only one of them as exact, or raise the degree."
    )


def _largest_cluster(block: Block, i: int, rejected: Array) -> Array:
    """Its stations, in one slice. A wind's northward components are the same stations again."""
    count = len(block.layout.ids)
    reported = np.flatnonzero(block.used[i, :count])
    points = block.network(i, reported).sites.points
    is_rejected = rejected[reported]
    near = Neighbourhood(points).nearest(np.flatnonzero(is_rejected), _LINKED + 1)
    rows, columns = np.nonzero(is_rejected[near])
    links = coo_array((np.ones(len(rows)), (rows, is_rejected.cumsum()[near[rows, columns]] - 1)), (len(near),) * 2)
    labels = connected_components(links, directed=False)[1]
    return reported[is_rejected][labels == np.bincount(labels).argmax()]


def _about_clusters(fits: Fits, block: Block) -> Alerts:
    candidates = np.flatnonzero(fits.rejected.sum(axis=1) >= _CLUSTERED * block.layout.components)
    clusters = {i: _largest_cluster(block, i, fits.rejected[i]) for i in candidates.tolist()}
    clusters = {i: stations for i, stations in clusters.items() if len(stations) >= _CLUSTERED}
    if not clusters:
        return {}
    worst = max(clusters, key=lambda i: len(clusters[i]))
    stations = clusters[worst]
    lat, lon = latitude_and_longitude(block.network(worst, stations).sites.points.mean(axis=0))
    again = sum(bool(np.isin(others, stations).any()) for others in clusters.values()) - 1
    return {
        "cluster": f"{len(stations)} neighbouring reports were rejected together{block.label(worst)}, around "
        f"lat={lat:.1f}, lon={lon:.1f} ({listing(block.ids[stations], 3)})"
        + (f", and others there in at least {counted(again, 'more slice')}" if again else "")
        + ". They may share a fault, or be real weather: see stations['rejected'], or pass outliers='keep'."
    }


def about_fits(fits: Fits, block: Block, degree: int) -> Alerts:
    alerts = _about_clusters(fits, block)
    if len(slices := np.flatnonzero(fits.suspect.any(axis=1))):
        alerts["suspect"] = (
            f"Exact station {listing(block.ids[fits.suspect.any(axis=0)])} looks wrong beside its neighbours"
            f"{_first(block, slices)} but was matched as asked. Check it, or unmark it; "
            "stations['suspect'] flags every such report."
        )
    if len(slices := np.flatnonzero(fits.status == Status.RANK_DEFICIENT)):
        alerts["rank"] = (
            f"The reports{block.label(slices[0])} do not determine the fit (it is rank-deficient), "
            "so that slice became NaN; diagnostics['status'] shows any others. "
            "Use smoothing='auto', a lower degree, or fewer covariates."
        )
    if len(slices := np.flatnonzero(fits.status == Status.NOT_CONVERGED)):
        alerts["stalled"] = (
            f"The iterations{block.label(slices[0])} did not converge, as happens with very many reports and next to "
            "no noise. The field may be off by up to 2% of its standard deviation, which its error bars do not show; "
            f"diagnostics['status'] marks such slices. {_FOR_CONVERGENCE}"
        )
    if len(slices := np.flatnonzero(fits.status == Status.DIVERGED)):
        alerts["diverged"] = (
            f"The iterations{block.label(slices[0])} ended far from converging, so that slice became NaN; "
            f"diagnostics['status'] shows any others. {_FOR_CONVERGENCE}"
        )
    if len(slices := np.flatnonzero(fits.status == Status.INEXACT)):
        alerts["inexact"] = (
            f"The exact stations{block.label(slices[0])} are too crowded to be matched at degree {degree}; see "
            "diagnostics['exact_miss']. Mark fewer as exact, or raise the degree."
        )
    if len(slices := np.flatnonzero(np.isfinite(fits.condition) & (fits.condition > SWINGING))):
        alerts["swing"] = swing_message(float(fits.condition[slices].max()), degree)
    return alerts
