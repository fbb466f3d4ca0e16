"""What one slice says of the offsets and the noise of its networks.

A report is the field, plus its network's offset, plus noise. With Z for which network each is of, the slice holds the
information ZᵀQZ on the offsets, and the score ZᵀQf.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.screening.rounds import wild_values
from geosph.core.screening.verdict import judge
from geosph.core.sphere import Array
from geosph.core.systems.precision import Precision

# Networks meet if two of their stations are within so many times the wider of their spacings.
_MEETING = 3.0


@dataclass(frozen=True)
class Contrast:
    """`information` and `score` are by offset, in the reports' units. `variance` is that of the field.

    The others are by report, with every offset free: `dual_weights` α, the `diagonal` of Q, and which are `kept`.
    `freedom` is the number of those, less all that is free.
    """

    information: Array
    score: Array
    variance: float
    dual_weights: Array
    diagonal: Array
    kept: Array
    freedom: int

    @property
    def scores(self) -> Array:
        """The standardised residuals, and 0 where there is none."""
        return self.dual_weights / np.sqrt(self.variance * np.where(self.diagonal > 0, self.diagonal, np.inf))


def _times(precision: Precision, columns: Array) -> Array:
    return np.reshape([precision.times(column) for column in columns.T], (-1, len(columns))).T


def _allowing_for(precision: Precision, columns: Array) -> tuple[Precision, int]:
    """With these as further free columns; and how many of them were not free already."""
    weighted = _times(precision, columns)
    sizes, directions = np.linalg.eigh(columns.T @ weighted)
    is_new = sizes > 1e-9 * abs(precision.diagonal).sum()
    return precision.less((weighted @ directions[:, is_new] / np.sqrt(sizes[is_new])).T), int(is_new.sum())


def contrast(
    kernel: Kernel, features: Features, noise: Array, values: Array, members: Array, threshold: float | None
) -> Contrast | None:
    """`members` is (report, component, network), with the reference first. None if the slice says nothing.

    A level that all networks share is left free, so that a background's bias is not taken for theirs.
    """
    is_wild = wild_values(values)
    values = np.where(is_wild, 0, values - np.median(values))
    columns = members[:, :, 1:].reshape(len(values), -1)
    plain, levels = _allowing_for(Precision(kernel, features, noise), members.sum(axis=2))
    if is_wild.any():
        plain = plain.without(np.flatnonzero(is_wild))
    informed, offsets = _allowing_for(plain, columns)
    is_gross = judge(informed, features.points, values, None, threshold).gross & ~is_wild
    if is_gross.any():
        plain = plain.without(np.flatnonzero(is_gross))
        informed, offsets = _allowing_for(plain, columns)
    kept = ~(is_gross | is_wild)
    values = values * kept
    dual_weights = informed.times(values) * kept
    freedom = int(kept.sum()) - informed.drift.shape[1] - levels - offsets
    if freedom < 3 or not dual_weights @ values > 0:
        return None
    variance = float(dual_weights @ values / freedom)
    diagonal = np.where(kept & (informed.diagonal > 1e-9 * informed.diagonal.max()), informed.diagonal, 0)
    weighted = _times(plain, columns) / variance * (offsets > 0)
    return Contrast(columns.T @ weighted, values @ weighted, variance, dual_weights, diagonal, kept, freedom)


def note_meetings(meet: Array, points: Array, networks: Array) -> None:
    """Mark, in place, the pairs of networks whose stations come near each other in one slice."""
    present = np.unique(networks)
    if meet[np.ix_(present, present)].all():
        return
    trees = {k: KDTree(np.unique(points[networks == k], axis=0)) for k in present.tolist()}
    spacings = {k: np.median(tree.query(tree.data, k=[2])[0]) if tree.n > 1 else 0 for k, tree in trees.items()}
    for one, tree in trees.items():
        for other in (k for k in trees if not meet[one, k]):
            gap = tree.query(trees[other].data)[0].min()
            meet[one, other] = meet[other, one] = gap <= _MEETING * max(spacings[one], spacings[other])
