"""How an error persists in time, as a sum of components that each have a share of its variance.

    error(t) = σ(t) × Σ_k √share_k × z_k(t)

The components are a trend, a constant, a value for each season, smooth series of several widths, and a part that is
new in each slice. Each z_k is a weighted sum of a few independent random numbers, which are numbered once for the whole
series. So the covariance of any two slices, and a random draw of any one, need no other slice.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.fft import irfft, next_fast_len, rfft

from geosph.core.sphere import Array

TREND = 0
CONSTANT = 1
SEASONAL = 2
_FIRST_SMOOTH = 3
NEW = -1
# A root has at most this many columns. So many of the first, which are the slowest, are shared with no other.
_COLUMNS = 896
_UNSHARED = 256
# At least this share of a leave-one-out residual is taken to be the field's error, and not the station's noise.
_LEAST_OF_FIELD = 0.25
# Among n residuals with no memory, the persisting share seldom seems larger than this over √n.
_CHANCE = 6.0


def _splines(positions: Array, width: int) -> tuple[Array, Array]:
    """For each position, three knots and their quadratic B-splines, scaled to a variance of 1."""
    first, along = np.divmod((positions + 0.25) / width, 1)
    weights = np.c_[(1 - along) ** 2, 1 + 2 * along * (1 - along), along**2]
    return first.astype(np.int64)[:, None] + np.arange(3), weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _correlation(lags: Array, width: int) -> Array:
    """Of a smooth component, on average over the places between its knots."""
    near = lags < 3 * width
    total = np.zeros(len(lags))
    starts = np.unique(np.arange(8) * width // 8)
    for start in starts:
        knots, weights = _splines(np.array([start]), width)
        others, other_weights = _splines(start + lags[near], width)
        total[near] += np.einsum("i,lj,lij->l", weights[0], other_weights, knots[0][:, None] == others[:, None])
    return total / len(starts)


@dataclass(frozen=True)
class Timeline:
    """`positions` count whole steps from the first slice, and `seasons` is (slice, season)."""

    positions: Array
    seasons: Array

    @property
    def widths(self) -> list[int]:
        """Of the smooth components, from the slowest to the fastest."""
        count = int(np.log(max(self.positions.max() / 3, 1)) / np.log(3)) + 1
        return [3**power for power in reversed(range(count))]

    @property
    def components(self) -> int:
        return _FIRST_SMOOTH + len(self.widths) + 1

    def mixture(self, rows: Array, shares: Array) -> tuple[Array, Array]:
        """The random numbers (slice, entry) of these slices, and their weights (slice, set of shares, entry)."""
        positions = self.positions[rows]
        seasons = self.seasons[rows]
        ones = np.ones((len(rows), 1))
        parts = [
            (1, 0 * ones, (positions[:, None] - self.positions.mean()) / (self.positions.std() or 1)),
            (1, 0 * ones, ones),
            (seasons.shape[1], ones * np.arange(seasons.shape[1]), seasons / np.linalg.norm(seasons, axis=1)[:, None]),
            *((self.positions.max() // width + 3, *_splines(positions, width)) for width in self.widths),
            (len(self.positions), rows[:, None], ones),
        ]
        starts = np.cumsum([0, *(count for count, _, _ in parts)])
        numbers = np.hstack([start + local for start, (_, local, _) in zip(starts, parts, strict=False)]).astype(
            np.int64
        )
        component = np.repeat(np.arange(len(parts)), [local.shape[1] for _, local, _ in parts])
        weights = np.hstack([shapes for _, _, shapes in parts])[:, None] * np.sqrt(shares[:, component])
        # A trend is largest at the ends, but σ(t) alone is to say how large an error is.
        changes = ~np.isin(component, (CONSTANT, SEASONAL))
        wanted = np.delete(shares, (CONSTANT, SEASONAL), axis=1).sum(axis=1)
        weights[..., changes] *= np.sqrt(wanted / ((weights[..., changes] ** 2).sum(axis=-1) + 1e-300))[..., None]
        used = shares[:, component].any(axis=0) | (component == TREND)
        return numbers[:, used], weights[..., used]


def root_width(numbers: Array) -> int:
    return int(min(numbers.max(initial=0) + 1, _COLUMNS))


def root(numbers: Array, weights: Array, width: int) -> Array:
    """(slice, set of shares, column), whose products along the columns are the correlations. The trend is column 0.

    In a long series, numbers that lie far apart share a column, each with a random sign. That leaves a standard error
    right to about 3%.
    """
    shared = numbers >= _UNSHARED
    columns = np.where(shared, _UNSHARED + (numbers - _UNSHARED) % (_COLUMNS - _UNSHARED), numbers)
    scrambled = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    scrambled = (scrambled ^ (scrambled >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    signs = np.where(shared & (scrambled >> np.uint64(63) > 0), -1, 1)
    dense = np.zeros((*weights.shape[:2], width))
    for entry in range(numbers.shape[1]):
        dense[np.arange(len(numbers)), :, columns[:, entry]] += weights[..., entry] * signs[:, entry, None]
    return dense


def _seasonal_means(scores: Array, seasons: Array) -> Array:
    """Each station's, by least squares, for every slice."""
    known = np.isfinite(scores)
    products = (seasons[:, :, None] * seasons[:, None]).reshape(len(seasons), -1)
    gram = (known.T @ products).reshape(-1, seasons.shape[1], seasons.shape[1]) + 1e-6 * np.eye(seasons.shape[1])
    return seasons @ np.linalg.solve(gram, (np.where(known, scores, 0).T @ seasons)[..., None])[..., 0].T


def _variogram(scores: Array, positions: Array) -> tuple[Array, Array]:
    """By lag from 1 on: the sum of half the squared differences, and the number of pairs."""
    span = int(positions.max()) + 1
    size = next_fast_len(2 * span, real=True)
    halves, pairs = np.zeros((2, size // 2 + 1))
    for series in scores.T:
        table = np.zeros((3, span))
        known = np.isfinite(series)
        table[:, positions[known]] = series[known] ** np.arange(3)[:, None]
        count, values, squares = rfft(table, size)
        halves += (squares * count.conj()).real - np.abs(values) ** 2
        pairs += np.abs(count) ** 2
    return irfft(halves, size)[1:span], irfft(pairs, size)[1:span].round()


def _changing_variances(scores: Array, timeline: Timeline) -> Array:
    """Of every component, by non-negative least squares on the variogram. Those that last do not show in it."""
    halves, pairs = _variogram(scores, timeline.positions)
    lags = np.arange(1, len(pairs) + 1)
    shapes = np.zeros((timeline.components, len(lags)))
    shapes[TREND] = lags**2 / (2 * timeline.positions.var())
    shapes[NEW] = 1
    shapes[_FIRST_SMOOTH:NEW] = [1 - _correlation(lags, width) for width in timeline.widths]
    bins = np.unique(np.floor(1.4 ** np.arange(np.log(len(lags)) / np.log(1.4) + 1e-9)).astype(int)) - 1
    counts = np.maximum(np.add.reduceat(pairs, bins), 1) ** 0.5
    return scipy.optimize.nnls(
        (np.add.reduceat(shapes * pairs, bins, axis=1) / counts).T, np.add.reduceat(halves, bins) / counts
    )[0]


def learn_shares(scores: Array, timeline: Timeline, noise_share: float, *, may_last: bool = True) -> Array:
    """From standardised leave-one-out residuals (slice, station), of which `noise_share` is the stations' own noise.

    Which components hold that noise cannot be seen, so each gets the most that the field's error can have of it. The
    shares that change add up to at most 1, and so do those that last. Nothing `may_last` in anomalies from normals.
    """
    has_seasons = len(scores) >= 2 * timeline.seasons.shape[1]
    seasons = timeline.seasons if has_seasons else np.ones((len(scores), 1))
    total = np.nanmean(scores**2)
    centred = scores - np.nanmean(scores, axis=0)
    departures = centred - _seasonal_means(centred, seasons)
    # The seasonal means take up a part of what changes.
    taken = min((seasons.shape[1] - 1) * scores.shape[1] / np.isfinite(scores).sum(), 0.6)
    shares = _changing_variances(departures, timeline) / (1 - taken)
    shares[SEASONAL] = max(np.nanmean(centred**2) - np.nanmean(departures**2) / (1 - taken), 0)
    shares[CONSTANT] = max(total - shares.sum(), 0)

    lasting = np.isin(np.arange(len(shares)), (CONSTANT, SEASONAL))
    persisting = ~lasting & (np.arange(len(shares)) < len(shares) - 1)
    # A short record shows some persistence by chance.
    chance = _CHANCE * shares[~lasting].sum() / np.sqrt(np.isfinite(scores).sum())
    doubtful = shares[persisting] * (chance / max(shares[persisting].sum(), chance, 1e-300)) ** 2
    shares[persisting] -= doubtful
    shares[NEW] += doubtful.sum()

    shares[lasting] *= may_last
    shares /= max(shares.sum(), 1e-300)
    least_new = shares[NEW] / 2
    shares /= max(1 - noise_share, _LEAST_OF_FIELD)
    shares[lasting] /= max(shares[lasting].sum(), 1)
    shares[persisting] /= max(shares[persisting].sum() / (1 - least_new), 1)
    shares[NEW] = min(shares[NEW], max(1 - shares[persisting].sum(), 0))
    return shares


def exponential_shares(timeline: Timeline, scale: float) -> Array:
    """Those whose correlation comes nearest to exp(−lag / scale)."""
    lags = np.unique(np.geomspace(1, max(timeline.positions.max(), 1), 24).astype(int))
    shapes = np.zeros((timeline.components, len(lags) + 1))
    shapes[CONSTANT] = 1
    shapes[_FIRST_SMOOTH:, 0] = 1
    shapes[_FIRST_SMOOTH:NEW, 1:] = [_correlation(lags, width) for width in timeline.widths]
    shares = scipy.optimize.nnls(shapes.T, np.exp(-np.r_[0, lags] / scale))[0]
    return shares / shares.sum()


def unknown_shares(timeline: Timeline) -> Array:
    """Where nothing can be learned, all of an error may be new in each slice, and all of it may last."""
    shares = np.zeros(timeline.components)
    shares[[CONSTANT, NEW]] = 1
    return shares
