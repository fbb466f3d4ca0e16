"""The restricted likelihood of a penalty, and its gradient, on a bounded sample of stations.

A slice's density is approximated as that of a thinned, network-wide set of stations, times that of each
small cluster given the most telling stations before it (a block Vecchia approximation). The first
factor sees the large scales, and the others the spectrum's tail and the noise.
"""

from dataclasses import dataclass

import numpy as np

from geosph.core.covariance import prior
from geosph.core.covariance.angle_tables import angle_table, locate, look_up, table_size
from geosph.core.covariance.kernel import zonal_patterns
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.linalg import cholesky, invert_factor
from geosph.core.network import Network
from geosph.core.sphere import Array, unit_vectors
from geosph.core.systems.patches import conditioning_blocks


@dataclass
class _Factor:
    given: int
    entries: slice  # its lower triangle, among those of all factors
    triangle: Array  # where those entries lie in the flattened matrix
    data: Array  # (station, columns of H and then the values)


class SliceLikelihood:
    """−2 log restricted likelihood of one slice, with its overall variance profiled out.

    The covariance is table(angle) + Σ amplitude·component. The components are the noise, the zonal
    term, the terrain term and one varying slope for each covariate, about `centres` and per `spreads`.
    """

    def __init__(
        self, network: Network, values: Array, degree: int, budget: int, centres: Array, spreads: Array
    ) -> None:
        points = unit_vectors(network.lat, network.lon)
        chosen = conditioning_blocks(points, coarse=250, cluster=64, given=72, budget=budget)
        used = np.unique(np.concatenate([which for which, _ in chosen]))
        terrain = np.zeros(len(network))
        terrain[used] = Vandermonde(network.lat[used], network.lon[used], degree).synthesise(
            prior.terrain_coefficients(degree)[None]
        )[0]
        size = table_size(degree)
        slope_table = angle_table(prior.slope_variances(min(degree, prior.SLOPE_DEGREE)), size)
        data = np.c_[network.trend(network.covariates), (values - values.mean()) / values.std()]
        zonal, offsets = zonal_patterns(network.lat, degree), (network.covariates - centres) / spreads
        self._factors, packed, start = [], [], 0
        for which, given in chosen:
            triangle = np.flatnonzero(np.tri(len(which), dtype=bool))
            interval, fraction = (part.take(triangle) for part in locate(points[which], points[which], size))
            patterns = [zonal[which], terrain[which, None], *offsets[which].T[:, :, None]]
            components = [np.diag(1 / network.weights[which]), *(pattern @ pattern.T for pattern in patterns)]
            packed.append((interval, fraction, np.array([component.take(triangle) for component in components])))
            self._factors.append(_Factor(given, slice(start, start + len(triangle)), triangle, data[which]))
            start += len(triangle)
        self._interval, self._fraction, self._components = (
            np.concatenate(parts, axis=-1) for parts in zip(*packed, strict=True)
        )
        self._components[3:] *= look_up(slope_table, self._interval, self._fraction)
        self.freedom = sum(len(which) - given for which, given in chosen) - data.shape[1] + 1

    def __call__(self, table: Array, amplitudes: Array) -> tuple[float, Array, Array]:
        """The value, and its derivatives by the table and by the amplitudes."""
        entries = look_up(table, self._interval, self._fraction) + amplitudes @ self._components
        whitened, value = [], 0.0
        moments = np.zeros((self._factors[0].data.shape[1],) * 2)
        for factor in self._factors:
            matrix = np.zeros((len(factor.data),) * 2)
            matrix.reshape(-1)[factor.triangle] = entries[factor.entries]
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

        for factor, (root, white) in zip(self._factors, whitened, strict=True):
            k, white = factor.given, white @ mix
            whole, front = (root.T @ white).T, (root[:k].T @ white[:k]).T
            gradient = np.vstack([root[k:], front, whole]).T @ np.vstack([root[k:], front, -whole])
            gradient.reshape(-1)[:: len(gradient) + 1] /= 2  # an entry off the diagonal stands for two
            entries[factor.entries] = 2 * gradient.take(factor.triangle)
        by_amplitude, by_table = self._components @ entries, np.empty_like(table)
        for power in range(4):
            by_table[power] = np.bincount(self._interval, entries, table.shape[1])
            entries *= self._fraction
        return float(value), by_table, by_amplitude
