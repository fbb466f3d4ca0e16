"""The contrasts of a block's slices, and their sums."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import dask
import numpy as np

from geosph.core.instruments.contrasts import Contrast, contrast, note_meetings
from geosph.core.noise import noise_variances
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.fitting.block import Block
from geosph.fitting.series import Series
from geosph.parallel import blas_threads, cores, report

_REPORTS_A_BLOCK = 30_000


class SliceContrast(NamedTuple):
    """`columns` are those of its reports in the block."""

    row: int
    columns: Array
    points: Array
    found: Contrast


def networks_of(block: Block) -> Array:
    """(slice, site). An exact report is matched as it is, and so counts as the reference's."""
    return np.where(block.exact, 0, block.array("network", 0)).astype(int)


def contrasts(block: Block, method: Method, count: int, noise: Array | None = None) -> Iterator[SliceContrast]:
    """Between `count` networks. `noise` (slice, site) takes the place of what the method and the weights give."""
    kernel = method.kernel
    networks = networks_of(block)
    if noise is None:
        noise = noise_variances(kernel.smoothing, block.positive_weights)
    noise = np.broadcast_to(noise, block.values.shape)
    for group in block.with_arrays(noise_factor=np.ones(block.layout.sites)).groups():
        features = kernel.station_features(group.network)
        for row, values in zip(group.slices.tolist(), group.of(block.data), strict=True):
            sites = np.flatnonzero(np.isfinite(values))
            if len(sites) < method.fewest_reports(len(block.covariates)):
                continue
            columns = group.columns[sites]
            members = np.zeros((len(sites), method.components, count))
            members[np.arange(len(sites)), group.network.sites.component[sites], networks[row, columns]] = 1
            threshold = method.rejection_threshold
            if found := contrast(kernel, features[sites], noise[row, columns], values[sites], members, threshold):
                yield SliceContrast(row, columns, group.network.sites.points[sites], found)


@dataclass(frozen=True)
class Comparisons:
    """`information` and `score` are by slice. `scores` has their number, sum and sum of squares at each site.

    `moments` has the same of the reports, by network. `meet` says which networks come near each other.
    """

    information: Array
    score: Array
    scores: Array
    moments: Array
    meet: Array

    @classmethod
    def of_block(cls, block: Block, method: Method, count: int) -> "Comparisons":
        block.check()
        size = method.components * (count - 1)
        networks = networks_of(block)
        is_known = np.isfinite(block.data)
        shapes = (len(block), size, size), (len(block), size), (3, block.layout.sites)
        information, score, scores = map(np.zeros, shapes)
        meet = np.eye(count, dtype=bool)
        with blas_threads(alone=False):
            for row, columns, points, found in contrasts(block, method, count) if count > 1 else ():
                information[row] = found.information
                score[row] = found.score
                scores[:, columns] += [found.diagonal > 0, found.scores, found.scores**2]
                is_known[row, columns] = found.kept
                note_meetings(meet, points, networks[row, columns])
        moments = [np.bincount(networks[is_known], block.data[is_known] ** power, count) for power in range(3)]
        return cls(information, score, scores, np.array(moments), meet)

    @classmethod
    def of(cls, series: Series, method: Method, count: int) -> "Comparisons":
        """In a pass over all slices, of which only a few blocks are in memory at once."""
        size = max(1, min(_REPORTS_A_BLOCK // series.layout.sites, -(-series.count // cores())))
        starts = range(0, series.count, size)
        parts: list[Comparisons] = []
        for first in range(0, len(starts), cores()):
            report("Networks", first, len(starts))
            blocks = (series.take(np.arange(series.count)[start : start + size]) for start in starts[first:][: cores()])
            parts += dask.compute(*(dask.delayed(cls.of_block, pure=False)(block, method, count) for block in blocks))
        return cls(
            np.concatenate([part.information for part in parts]),
            np.concatenate([part.score for part in parts]),
            np.sum([part.scores for part in parts], axis=0),
            np.sum([part.moments for part in parts], axis=0),
            np.any([part.meet for part in parts], axis=0),
        )
