"""Screening a network too large to invert: each patch judges the stations of its core."""

import numpy as np

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.screening.residuals import Residuals, residual_models, robust_scale
from geosph.core.screening.rounds import screen, smallest_error
from geosph.core.sphere import Array
from geosph.core.systems.patches import Patch, Patches
from geosph.core.systems.station_space import Precision, invert_system

_CORE, _HALO = 160, 80
# Keeps a patch invertible however small the penalty.
_LEAST_NOISE = 1e-10


def screen_by_patches(
    kernel: Kernel, features: Features, noise: Array, values: Array, elevation: Array | None, reject: bool
) -> tuple[Array, Array]:
    """The stations in gross error, and the leave-one-out scores of the others (of a sample, if not `reject`)."""
    patches = list(Patches(features.points, _CORE, _HALO))

    def models(patch: Patch) -> tuple[Residuals, Residuals]:
        which = patch.stations
        matrix = invert_system(kernel, features[which], np.maximum(noise[which], _LEAST_NOISE))
        heights = None if elevation is None else elevation[which]
        data = np.array([values[which], values[which] if heights is None else heights]) @ matrix[: len(which)]
        return residual_models(Precision(matrix, np.ones(len(which), bool)), data[0], heights, data[1])

    sample = {i: models(patches[i]) for i in range(0, len(patches), max(1, len(patches) // 32))}
    plain, informed = (
        np.concatenate([pair[k].scores()[: patches[i].core] for i, pair in sample.items()]) for k in (0, 1)
    )
    if not reject:
        return np.empty(0, int), plain
    scales, floor = (robust_scale(plain), robust_scale(informed)), smallest_error(values)
    gross, scores = [], []
    for i, patch in enumerate(patches):
        wrong, own = screen(*(sample.pop(i, None) or models(patch)), features.points[patch.stations], floor, scales)
        gross.append(patch.stations[wrong[wrong < patch.core]])
        scores.append(np.delete(own[: patch.core], wrong[wrong < patch.core]))
    return np.concatenate(gross), np.concatenate(scores)
