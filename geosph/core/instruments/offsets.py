"""The offsets of networks, from the contrasts of all slices: a part that lasts, and a part that is new in each.

`information` is (slice, offset, offset) and `score` (slice, offset).
"""

from dataclasses import dataclass

import numpy as np

from geosph.core.linalg import root_of
from geosph.core.sphere import Array

_ROUNDS = 40


def _marginal(information: Array, score: Array, variances: Array) -> tuple[Array, Array]:
    """What they say of the lasting part, where the slices' own parts have these variances."""
    widening = np.linalg.inv(np.eye(len(variances)) + information * variances)
    return widening @ information, np.einsum("tij,tj->ti", widening, score)


@dataclass(frozen=True)
class LastingOffsets:
    """Their `means` and their `covariance`; and the variances of the part that is new in each slice."""

    means: Array
    covariance: Array
    slice_variances: Array

    @classmethod
    def of(cls, information: Array, score: Array, prior_variances: Array, lasting_share: float) -> "LastingOffsets":
        """By restricted maximum likelihood, in MacKay's (1992) iteration.

        A `lasting_share` of each station's residual is its site's, and so is not averaged away by more slices.
        """
        prior = np.diag(1 / prior_variances)
        by_slice = np.einsum("tii->ti", information)
        usual = information.sum(axis=0) / np.maximum((by_slice > 1e-6 * by_slice.max(axis=0)).sum(axis=0).max(), 1)
        of_one_slice = np.linalg.inv(usual + prior)
        variances = of_one_slice.diagonal().copy()
        for _ in range(_ROUNDS):
            marginal, scores = _marginal(information, score, variances)
            covariance = np.linalg.inv(marginal.sum(axis=0) + prior)
            means = covariance @ scores.sum(axis=0)
            squares = ((scores - marginal @ means) ** 2).sum(axis=0)
            expected = (marginal - marginal @ covariance @ marginal).sum(axis=0).diagonal()
            variances = variances * squares / np.maximum(expected, prior.diagonal())
        of_sites = of_one_slice @ usual @ of_one_slice
        return cls(means, covariance + lasting_share * of_sites, variances)

    def in_slices(self, information: Array, score: Array) -> tuple[Array, Array, Array]:
        """The whole offsets; and the roots of the covariances of their errors, the lasting and the new."""
        variances = self.slice_variances
        marginal, scores = _marginal(information, score, variances)
        offsets = self.means + variances * (scores - marginal @ self.means)
        uncorrected = np.eye(len(variances)) - variances[:, None] * marginal
        return offsets, uncorrected @ root_of(self.covariance), root_of(uncorrected * variances)


def lasting_share(sums: Array, squares: Array, counts: Array) -> float:
    """The correlation between a station's scores in different slices, from their sums by station."""
    pairs = (counts * (counts - 1)).sum()
    if not (pairs and squares.any()):
        return 0.0
    return float(np.clip((sums**2 - squares).sum() / pairs / (squares.sum() / counts.sum()), 0, 1))
