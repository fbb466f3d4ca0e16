"""Small parts of a network, whose leave-one-out residuals stand for the errors near stations and far from them."""

import numpy as np

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.linalg import mirror_lower
from geosph.core.memory import batches
from geosph.core.noise import definite
from geosph.core.sphere import Array
from geosph.core.systems.kriging import DriftElimination

_PATCH = 48
_THINNED = 32
# A residual counts as no larger than this quantile of all, so that gross errors decide nothing.
_CLIPPED = 0.995
# A residual of so many upper quartiles is a gross error, which would show in those of its neighbours too.
_GROSS = 6.0


def _far_apart(points: Array, first: int, count: int) -> list[int]:
    """Each next point is the farthest from all before it."""
    chosen = [first]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distance.argmax()))
    return chosen


def choose_subnetworks(points: Array, count: int) -> tuple[list[Array], list[Array]]:
    """Up to `count` patches of neighbours, and as many thinned networks. They do not depend on the stations' order."""
    order = np.lexsort(points.T.round(12))
    points, patches = points[order], min(count, -(-len(points) // _PATCH))
    centres = points[((np.arange(patches) + 0.5) * len(points) / patches).astype(int)]
    near = [np.linalg.norm(points - centre, axis=1).argsort(kind="stable")[:_PATCH] for centre in centres]

    far: list[Array] = []
    left = np.arange(len(points))
    size = int(np.clip(len(points) // 4, 6, _THINNED))
    while len(far) < count and len(left) >= size:
        far.append(left[np.unique(_far_apart(points[left], 0, size))])
        left = np.setdiff1d(left, far[-1])
    return [order[stations] for stations in near], [order[stations] for stations in far]


def leave_one_out_scores(
    kernel: Kernel, features: Features, noise: Array, drift: Array, values: Array
) -> tuple[Array, Array]:
    """The standardised residuals of `values` (slice, station), and the variances that the kernel gives the residuals.

    `noise` has the same shape, and `drift` holds the unpenalised columns as (slice, station, column).
    """
    covariance = mirror_lower(kernel.among(features, np.zeros(len(features))))
    noise = definite(noise, kernel, features)
    scores, variances = np.full((2, *values.shape), np.nan)
    known = np.isfinite(values + noise + drift.sum(axis=-1))
    known &= (known.sum(axis=1) > drift.shape[-1] + 2)[:, None]
    for part in batches(len(values), len(features) ** 2, 2**20):
        seen = known[part]
        both = seen[:, :, None] & seen[:, None]
        system = covariance * both + np.where(seen, noise[part], 1)[..., None] * np.eye(len(features))
        is_steady = (system == system[0]).all()
        precision = np.linalg.inv(system[:1] if is_steady else system) * both
        if drift.shape[-1]:
            root = DriftElimination(precision.__matmul__, np.where(seen[..., None], drift[part], 0)).root
            precision -= root.mT @ root
        diagonal = np.einsum("tii->ti", precision)
        diagonal = np.where(seen & (diagonal > 1e-10 * diagonal.max()), diagonal, np.nan)
        scores[part] = np.einsum("tij,tj->ti", precision, np.where(seen, values[part], 0)) / np.sqrt(diagonal)
        variances[part] = 1 / diagonal
    return scores, variances


def gross_errors(scores: Array) -> Array:
    """The worst report of each slice, if it lies far beyond the usual departures from the stations' medians."""
    known = np.isfinite(scores)
    gross = np.zeros(scores.shape, bool)
    some = known.any(axis=0)
    if some.any():
        departures = np.zeros(scores.shape)
        departures[:, some] = np.nan_to_num(np.abs(scores[:, some] - np.nanmedian(scores[:, some], axis=0)))
        limit = _GROSS * np.quantile(departures[known], 0.75)
        gross[np.arange(len(scores)), departures.argmax(axis=1)] = departures.max(axis=1) > limit
    return gross


def without_outliers(scores: Array) -> Array:
    """Departures from each station's median, clipped. Stations with under four residuals are left out."""
    scores = scores[:, np.isfinite(scores).sum(axis=0) > 3]
    if not scores.size:
        return scores
    usual = np.nanmedian(scores, axis=0)
    limit = np.nanquantile(np.abs(scores - usual), _CLIPPED)
    return usual + np.clip(scores - usual, -limit, limit)
