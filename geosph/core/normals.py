"""The mathematics of station normals. Arrays are (station, season), and information is (station, season, season).

With Q_t the precision of slice t and b_t its seasons' weights, the normals c solve Σ Q_t ⊗ b_t b_tᵀ c = Σ Q_t y_t b_tᵀ.
Where records barely overlap, correcting one station at a time would take hundreds of passes. So each pass ends in a
Newton step for all stations together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.penalised import EstimateSolver
from geosph.core.sphere import EARTH_RADIUS_KM, Array

SCALE_DEGREE = 48
# Keeps the step from following modes that are the same in every slice, and so make no difference to any anomaly.
_RIDGE = 1e-3
# The penalty for the scale, where stations are at most this far apart.
_SCALE_PENALTY = 5.0
_DENSE_KM = 120.0
_DONORS = 8
# The log of the scale at a station may differ by this much from the median over so many stations around it.
_OWN_SCALE = 0.25
_SCALE_NEIGHBOURS = 15
# A season with fewer reports than this is not believed if it is this many deviations from what the others say.
_FEW = 2.5
_UNBELIEVABLE = 6.0


def newton_step(coupling: csr_array, seasons: Array, information: Array, gradient: Array) -> Array:
    """`coupling` is Σ Q_t and `seasons` the mean of b_t b_tᵀ. Their product stands for the true matrix.

    A station whose reports crowd into a few seasons gets what it has beyond that added, so that no step overshoots.
    """
    even = coupling.diagonal()[:, None, None] * seasons
    sizes, directions = np.linalg.eigh(information - 1.5 * even)
    excess = (directions * np.maximum(sizes, 0)[:, None]) @ directions.swapaxes(1, 2) + _RIDGE * even
    excess += 1e-9 * even.max() * np.eye(len(seasons))
    inverse = np.linalg.inv(excess + even)

    def times(flat: Array) -> Array:
        step = flat.reshape(gradient.shape)
        return coupling @ step @ seasons + np.einsum("nkl,nl->nk", excess, step)

    def precondition(flat: Array) -> Array:
        return np.einsum("nkl,nl->nk", inverse, flat.reshape(gradient.shape))

    matrix, guess = (LinearOperator((gradient.size,) * 2, function, dtype=float) for function in (times, precondition))
    return cg(matrix, gradient.ravel(), rtol=3e-3, maxiter=80, M=guess)[0].reshape(gradient.shape)


@dataclass(frozen=True)
class PooledNormals:
    normals: Array
    variance: Array  # of each station's normals, on average over the seasons
    unknown: float  # the same for a station with no report


def _from_neighbours(points: Array, normals: Array, donors: Array) -> Array:
    """The mean of the nearest donors, a station itself aside."""
    distance, near = KDTree(points[donors]).query(points, k=np.arange(1, min(_DONORS + 1, len(donors)) + 1))
    weights = (donors[near] != np.arange(len(points))[:, None]) / (
        distance + 0.3 * distance.mean(axis=1, keepdims=True) + 1e-9
    ) ** 2
    return np.einsum("nd,ndk->nk", weights, normals[donors[near]]) / weights.sum(axis=1, keepdims=True)


def borrow(points: Array, normals: Array, information: Array, counts: Array) -> PooledNormals:
    """Each station's normals, drawn toward its neighbours' as far as its own record leaves them open.

    How stations differ from their neighbours, season by season, is learned from those with full records. It is mostly
    by one offset, so three reports fix much of a whole year.
    """
    fewest = counts.min(axis=1)
    seasons = normals.shape[1]
    donors = np.flatnonzero(fewest >= max(0.5, min(3, np.median(fewest[counts.any(axis=1)]))))
    if not (len(donors) > 3):
        donors = np.flatnonzero(counts.any(axis=1))
    expected = _from_neighbours(points, normals, donors)
    departures = normals - expected
    sizes = np.linalg.norm(departures[donors], axis=1)
    usual = departures[donors[sizes <= 3 * np.quantile(sizes, 0.9)]]
    spread = usual.T @ usual / len(usual) + 1e-12 * (np.mean(normals**2) + 1e-100) * np.eye(seasons)
    shapes = (usual - usual.mean(axis=1, keepdims=True)).var()
    spread += min(1, 0.02 + seasons / len(usual)) * shapes * np.eye(seasons) + 3 * spread.mean()

    information = information.copy()
    rows = np.arange(len(normals))
    for _ in range(3):
        precision = np.linalg.solve(information @ spread + np.eye(seasons), information)
        dual_weights = np.einsum("nkl,nl->nk", precision, departures)
        scores = np.abs(dual_weights) / np.sqrt(np.maximum(np.einsum("nkk->nk", precision), 1e-300)) * (counts < _FEW)
        worst = scores.argmax(axis=1)
        wrong = rows[scores[rows, worst] > _UNBELIEVABLE]
        information[wrong, worst[wrong]] = information[wrong, :, worst[wrong]] = 0
    # An unusual station is allowed to be so.
    widening = np.maximum(1, np.einsum("nk,nk->n", dual_weights, departures) / seasons)
    covariance = np.linalg.inv(np.linalg.inv(spread) / widening[:, None, None] + information)
    drawn = expected + np.einsum("nkl,nl->nk", covariance @ information, departures)
    return PooledNormals(drawn, np.einsum("nkk->n", covariance) / seasons, float(np.mean(usual**2)))


def near_neighbours(points: Array, logs: Array, freedom: Array) -> Array:
    """Logs of scales, with each station's mean over the seasons brought near the median of its neighbours'."""
    means = (logs * freedom).sum(axis=1) / np.maximum(freedom.sum(axis=1), 1e-9)
    near = KDTree(points).query(points, k=np.arange(1, min(_SCALE_NEIGHBOURS, len(points)) + 1))[1]
    excess = means - np.median(means[near], axis=1)
    return logs - (excess - np.clip(excess, -_OWN_SCALE, _OWN_SCALE))[:, None]


def smooth_logs(lat: Array, lon: Array, logs: Array, freedom: Array) -> Array:
    """The harmonics (season, coefficient) of the log of a scale, from stations' estimates with so much freedom."""
    # A station's own scale differs from its region's by some 15%, beside the error of the estimate.
    weights = 1 / (0.02 + 0.5 / np.maximum(freedom.mean(axis=1), 0.01))
    network = Network.at(lat, lon, weights)
    values = np.where(freedom > 0.5, logs, np.nan).T
    # A scale that followed each station would bring the errors of their estimates into every field. So the farther
    # apart the stations lie, the less each counts.
    spacing = np.median(KDTree(network.sites.keys).query(network.sites.keys, k=[2])[0]) * EARTH_RADIUS_KM
    penalty = _SCALE_PENALTY * np.clip(spacing / _DENSE_KM, 1, 8) ** 2
    method = Method(SCALE_DEGREE, Smoothing(penalty=penalty, kappa=4, nu=1.8, zonal=0.5))
    harmonics = solve_slices(EstimateSolver(network, method.kernel), values).coefficients
    flat = np.zeros(harmonics.shape[1])
    flat[0] = np.sqrt(4 * np.pi) * (np.nanmedian(values) if np.isfinite(values).any() else 0)
    return np.where(np.isfinite(harmonics), harmonics, flat)


def persistence_weights(correlations: Array) -> Array:
    """For lags 1, 2, ...: the weight of a station's residual, before and after, in the best guess of one between."""
    lags = np.r_[-np.arange(len(correlations), 0, -1), np.arange(1, len(correlations) + 1)]
    # Beyond the lags that were measured, the correlation goes on falling as it did over their second half.
    falling = np.clip(np.minimum.accumulate(np.nan_to_num(correlations)), 0, 0.99)
    rate = (falling[-1] / max(falling[len(falling) // 2], 1e-9)) ** (1 / max(1, len(falling) - 1 - len(falling) // 2))
    known = np.r_[1, falling, falling[-1] * rate ** np.arange(1, len(falling) + 1)]
    matrix = known[np.abs(lags[:, None] - lags)] + 0.01 * np.eye(len(lags))
    weights = np.maximum(np.linalg.lstsq(matrix, known[np.abs(lags)])[0][len(correlations) :], 0)
    return weights / max(1, 2 * weights.sum() / 0.99)
