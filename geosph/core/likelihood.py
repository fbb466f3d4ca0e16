"""The restricted likelihood of a penalty, and its gradient, on a bounded sample of stations.

A slice's density is approximated as that of a thinned, network-wide set of stations, times that of each
small cluster given the most telling stations before it (a block Vecchia approximation). The first
factor sees the large scales, and the others the spectrum's tail and the noise.
"""

from dataclasses import dataclass

import numpy as np

from geosph.core import prior
from geosph.core.kernel import angle_table, locate, look_up, table_size, zonal_patterns
from geosph.core.linalg import cholesky, invert_factor
from geosph.core.network import Network
from geosph.core.patches import most_telling, reach, split
from geosph.core.sphere import Array, unit_vectors
from geosph.core.transforms import Points

_COARSE, _CLUSTER, _GIVEN = 250, 64, 72


def blocks(points: Array, budget: int) -> list[tuple[Array, int]]:
    """Stations of each factor, and how many of them, at the front, are only conditioned on."""
    sizes = reach(points)
    order = np.argsort(-sizes, kind="stable")
    coarse = len(points) if len(points) <= 2 * _COARSE else _COARSE
    seen, rest = order[:coarse], order[coarse:]
    clusters = [rest[group] for group in split(points[rest], _CLUSTER)]
    wanted = max(1, round(len(clusters) * min(1, (budget - coarse) / max(1, len(rest)))))
    chosen = set(np.linspace(0, len(clusters) - 1, wanted).round().astype(int))
    factors, earlier = [(seen, 0)], np.zeros(len(points), bool)
    earlier[seen] = True
    for i, cluster in enumerate(clusters):
        if i in chosen:
            centre, seen = points[cluster].mean(axis=0), np.flatnonzero(earlier)
            radius = float(np.median(np.linalg.norm(points[cluster] - centre, axis=1)))
            given = seen[most_telling(points[seen], sizes[seen] ** 0.5, centre, radius, _GIVEN)]
            factors.append((np.r_[given, cluster], len(given)))
        earlier[cluster] = True
    return factors


@dataclass
class _Factor:
    given: int
    interval: Array
    fraction: Array
    components: Array  # (component, station, station), each at unit variance
    noise: Array
    data: Array  # (station, columns of H and then the values)


class SliceLikelihood:
    """−2 log restricted likelihood of one slice, with its overall variance profiled out.

    The covariance is table(angle) + Σ amplitude·component + noise/w. The components are the zonal
    term, the terrain term and one varying slope for each covariate, about `centres` and per `spreads`.
    """

    def __init__(
        self, network: Network, values: Array, degree: int, budget: int, centres: Array, spreads: Array
    ) -> None:
        points = unit_vectors(network.lat, network.lon)
        chosen = blocks(points, budget)
        used = np.unique(np.concatenate([which for which, _ in chosen]))
        terrain = np.zeros(len(network))
        terrain[used] = Points(network.lat[used], network.lon[used], degree).synthesise(
            prior.terrain_coefficients(degree)[None]
        )[0]
        size = table_size(degree)
        slope_table = angle_table(prior.slope_variances(min(degree, prior.SLOPE_DEGREE)), size)
        data = np.c_[network.trend(network.covariates), (values - values.mean()) / values.std()]
        self._factors = []
        for which, given in chosen:
            interval, fraction = locate(points[which], points[which], size)
            zonal = zonal_patterns(network.lat[which], degree)
            components = [zonal @ zonal.T, np.outer(terrain[which], terrain[which])]
            for offset in ((network.covariates[which] - centres) / spreads).T:
                components.append(look_up(slope_table, interval, fraction) * np.outer(offset, offset))
            self._factors.append(
                _Factor(
                    given, interval, fraction, np.array(components), 1 / network.weights[which], data[which]
                )
            )
        self.freedom = sum(len(which) - given for which, given in chosen) - data.shape[1] + 1

    def __call__(self, table: Array, amplitudes: Array, noise: float) -> tuple[float, Array, Array, float]:
        """The value, and its derivatives by the table, the amplitudes and the noise."""
        whitened, value = [], 0.0
        moments = np.zeros((self._factors[0].data.shape[1],) * 2)
        for factor in self._factors:
            matrix = look_up(table, factor.interval, factor.fraction) + np.tensordot(
                amplitudes, factor.components, 1
            )
            matrix[np.diag_indices_from(matrix)] += noise * factor.noise
            root = invert_factor(cholesky(matrix))
            white = root @ factor.data
            value -= 2 * np.log(root.diagonal()[factor.given :]).sum()
            moments += white[factor.given :].T @ white[factor.given :]
            whitened.append((root, white))

        # The factor of the moments holds log det(HᵀK⁻¹H) in its leading rows and the residual in its last.
        outer = np.linalg.cholesky(moments + np.diag(1e-13 * moments.diagonal()))
        powers = np.r_[np.ones(len(outer) - 1), self.freedom]
        value += 2 * powers @ np.log(outer.diagonal())
        mix = np.linalg.inv(outer).T * np.sqrt(powers)

        by_table, by_amplitude, by_noise = np.zeros_like(table), np.zeros(len(amplitudes)), 0.0
        for factor, (root, white) in zip(self._factors, whitened, strict=True):
            k, white = factor.given, white @ mix
            whole, front = root.T @ white, root[:k].T @ white[:k]
            gradient = root[k:].T @ root[k:] + np.c_[front, whole] @ np.c_[front, -whole].T
            by_amplitude += np.tensordot(factor.components, gradient, 2)
            by_noise += gradient.diagonal() @ factor.noise
            for power in range(4):
                by_table[power] += np.bincount(factor.interval.ravel(), gradient.ravel(), table.shape[1])
                gradient *= factor.fraction
        return float(value), by_table, by_amplitude, by_noise
