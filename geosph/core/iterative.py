"""The station form for networks too large to invert: screening by patches, and GMRES.

The product with K goes through the harmonic transforms, so the answer is that of the dense solver.
Patches only precondition it. Time and memory are linear in the number of stations.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from geosph.core.kernel import Expansion, Kernel, Sites
from geosph.core.patches import Patch, Patches
from geosph.core.screening import Residuals, robust_scale, screen, smallest_error
from geosph.core.sphere import Array
from geosph.core.station_space import Precision, invert_system

_CORE, _HALO = 110, 130
_TOLERANCE = 1e-9
# Patches are only a guide, so they may keep enough noise to be safely invertible.
_LEAST_NOISE = 1e-10


def residual_models(
    precision: Precision, solution: Array, elevation: Array | None, elevation_solution: Array
) -> tuple[Residuals, Residuals]:
    plain = Residuals.of(precision, solution)
    return plain, plain if elevation is None else plain.allowing_for(elevation, elevation_solution)


def screen_by_patches(
    kernel: Kernel, sites: Sites, noise: Array, values: Array, elevation: Array | None, reject: bool
) -> tuple[Array, Array]:
    """The stations in gross error, and the leave-one-out scores of the others (of a sample, if not `reject`)."""
    patches = list(Patches(sites.points, _CORE, _HALO))

    def models(patch: Patch) -> tuple[Residuals, Residuals]:
        which = patch.stations
        matrix = invert_system(kernel, sites[which], np.maximum(noise[which], _LEAST_NOISE))
        heights = None if elevation is None else elevation[which]
        data = np.array([values[which], values[which] if heights is None else heights]) @ matrix[: len(which)]
        return residual_models(Precision(matrix, np.ones(len(which), bool)), data[0], heights, data[1])

    sample = {i: models(patches[i]) for i in range(0, len(patches), max(1, len(patches) // 48))}
    plain, informed = (
        np.concatenate([pair[k].scores()[: patches[i].core] for i, pair in sample.items()]) for k in (0, 1)
    )
    if not reject:
        return np.empty(0, int), plain
    scales, floor = (robust_scale(plain), robust_scale(informed)), smallest_error(values)
    gross, scores = [], []
    for i, patch in enumerate(patches):
        wrong, own = screen(
            *(sample.pop(i, None) or models(patch)), sites.points[patch.stations], floor, scales
        )
        gross.append(patch.stations[wrong[wrong < patch.core]])
        scores.append(np.delete(own[: patch.core], wrong[wrong < patch.core]))
    return np.concatenate(gross), np.concatenate(scores)


def _cardinal_columns(
    kernel: Kernel, sites: Sites, noise: Array, patches: Iterable[Patch]
) -> list[tuple[Array, Array]]:
    """For each patch, the weights that answer a unit datum at each of its core stations."""
    floor = np.maximum(noise, max(_LEAST_NOISE, 1e-8 * noise.max()))
    return [
        (
            patch.stations,
            invert_system(kernel, sites[patch.stations], floor[patch.stations])[
                : patch.core, : len(patch.stations)
            ].copy(),
        )
        for patch in patches
    ]


def solve_iteratively(expansion: Expansion, used: Array, noise: Array, values: Array) -> tuple[Array, Array]:
    """α over the whole network, and β, for data at the stations `used`. Exact stations have no noise."""
    sites = expansion.sites[used]
    columns = _cardinal_columns(expansion.kernel, sites, noise, Patches(sites.points, _CORE, _HALO))
    detrend = np.linalg.pinv(sites.trend)

    def precondition(data: Array) -> tuple[Array, Array]:
        # Each patch's weights satisfy Hᵀα = 0, and so does their sum.
        beta = detrend @ data
        rest, local = data - sites.trend @ beta, np.zeros(len(used))
        for stations, weights in columns:
            local[stations] += rest[stations[: len(weights)]] @ weights
        alpha = np.zeros(len(expansion.sites))
        alpha[used] = local
        return alpha, beta

    def response(data: Array) -> Array:
        alpha, beta = precondition(data)
        return (
            expansion.values(*expansion.coefficients(alpha[None], beta[None]))[0, used] + noise * alpha[used]
        )

    operator = LinearOperator((len(used),) * 2, response, dtype=float)  # type: ignore[call-overload]
    data, unfinished = gmres(operator, values, rtol=_TOLERANCE, restart=150, maxiter=2)
    if unfinished and np.linalg.norm(response(data) - values) > 1e-4 * np.linalg.norm(values):
        raise np.linalg.LinAlgError("GMRES did not converge")
    return precondition(data)
