"""The restricted likelihood of a penalty, on a bounded sample of reports.

It is a product of each sampled report's density given its nearest earlier neighbours. The coarsest stations of each
slice are always in the sample, and see the large scales. The others see the spectrum's tail and the noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import Tables
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.noise import noise_variances
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import earlier_neighbours
from geosph.core.systems.vecchia import NEIGHBOURS, factorise_rows, row_members

# `map`, or one that works in parallel.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_COARSE = 250


@dataclass(frozen=True)
class Whitened:
    """For each sampled report: the log of its conditional variance, and its row of U times [H, patterns, values]."""

    log_variance: Array
    columns: Array
    moments: Array  # (slice, column, column)


def _sampled_rows(points: Array, budget: int) -> Array:
    if len(points) <= budget:
        return row_members(points)
    nearest = earlier_neighbours(points, np.arange(len(points)), 1)[:, 0]
    apart = np.linalg.norm(points - points[nearest], axis=1) + 2 * (nearest < 0)
    coarse, fine = np.split(np.argsort(-apart, kind="stable"), [min(_COARSE, budget // 3)])
    return row_members(points, np.r_[coarse, fine[np.linspace(0, len(fine) - 1, budget - len(coarse)).astype(int)]])


class Likelihood(ABC):
    """Of sets of reports that are independent of one another. Each has a variance of its own, which is profiled out.

    `counts` are the sizes of the sets, and the drift has `drift_size` columns.
    """

    def __init__(self, counts: Sequence[int], drift_size: int) -> None:
        self._counts = np.array(counts)
        self._drift_size = drift_size
        self._runs = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))]

    @abstractmethod
    def whiten(self, tables: Tables, smoothing: Smoothing) -> Whitened:
        """Under this smoothing, whose isotropic part has these tables."""

    def _factors(self, whitened: Whitened, pattern_variances: Array) -> tuple[Array, Array]:
        """Each holds the log determinant of the low-rank part in its leading rows, and the residual in its last."""
        scale = np.r_[np.ones(self._drift_size), np.sqrt(pattern_variances), 1]
        moments = whitened.moments * scale * scale[:, None]
        diagonal = np.einsum("sii->si", moments)
        diagonal *= 1 + 1e-12
        diagonal[:, self._drift_size : -1] += 1
        return np.linalg.cholesky(moments), scale

    def deviance(self, whitened: Whitened, pattern_variances: Array) -> float:
        """−2 log likelihood, up to a constant."""
        logs = 2 * np.log(np.einsum("sii->si", self._factors(whitened, pattern_variances)[0]))
        return float(whitened.log_variance.sum() + logs[:, :-1].sum() + (self._counts - self._drift_size) @ logs[:, -1])

    def information(self, whitened: Whitened, moved: Sequence[Whitened], pattern_variances: Array) -> Array:
        """The expected curvature of the deviance along the small steps that led to each of `moved`."""
        factors, scale = self._factors(whitened, pattern_variances)
        # These mixtures of the columns are each slice's residual, at unit variance.
        mixtures = np.linalg.inv(factors)[:, -1] * scale * np.sqrt(self._counts)[:, None]
        mixtures = np.repeat(mixtures, self._counts, axis=0)
        residual = np.einsum("ij,ij->i", whitened.columns, mixtures)
        spreads = np.array([other.log_variance - whitened.log_variance for other in moved])
        means = np.array([np.einsum("ij,ij->i", other.columns, mixtures) for other in moved]) * np.exp(spreads / 2)
        means -= residual
        for run in self._runs:
            spreads[:, run] -= spreads[:, run].mean(axis=1, keepdims=True)
        return 2 * means @ means.T + spreads @ spreads.T


class VecchiaLikelihood(Likelihood):
    """Of slices given as (features under the `kernel`, network, values). About `budget` reports are sampled."""

    def __init__(
        self, kernel: Kernel, slices: Sequence[tuple[Features, Network, Array]], budget: int, mapper: Mapper = map
    ) -> None:
        features, networks, values = zip(*slices, strict=True)
        sampled = partial(_sampled_rows, budget=budget // len(slices))
        rows = list(mapper(sampled, [network.sites.points for network in networks]))
        super().__init__([len(members) for members in rows], features[0].drift.shape[1])

        starts = np.cumsum([0, *map(len, networks)])[:-1]
        members = np.vstack([np.where(local < 0, -1, local + start) for local, start in zip(rows, starts, strict=True)])
        needed = np.unique(members[members >= 0])
        self._kernel = kernel
        self._members = np.where(members < 0, -1, np.searchsorted(needed, members)).astype(np.int32)
        self._inputs = np.vstack([of_slice.inputs for of_slice in features])[needed]
        self._weights = np.concatenate([network.weights for network in networks])[needed]
        self._covariates = np.vstack([network.covariates for network in networks])[needed]
        self._columns = np.vstack(list(map(columns_of, features, values)))[needed]

    def whiten(self, tables: Tables, smoothing: Smoothing) -> Whitened:
        inputs = self._kernel.inputs_under(smoothing, self._inputs, self._covariates)
        noise = noise_variances(smoothing, self._weights)
        entries = np.empty(self._members.shape)
        factorise_rows(entries, np.arange(len(entries)), self._members, inputs, noise, tables)
        starts = np.arange(0, entries.size + 1, NEIGHBOURS + 1)
        root = csr_array((entries.ravel(), self._members.ravel().clip(0), starts), shape=(len(entries), len(inputs)))
        columns = root @ self._columns
        moments = np.array([columns[run].T @ columns[run] for run in self._runs])
        return Whitened(-2 * np.log(entries[:, -1]), columns, moments)


def columns_of(features: Features, values: Array) -> Array:
    """With the drift taken out of the others, which changes nothing but the rounding."""
    drift = np.linalg.qr(features.drift)[0]
    others = np.c_[features.patterns, values]
    others -= drift @ (drift.T @ others)
    others[:, -1] /= np.sqrt(np.mean(others[:, -1] ** 2)) or 1
    return np.c_[drift, others]
