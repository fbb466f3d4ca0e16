"""How much more a long mean of a station's residuals varies than their scatter says, as it does in soil and sea."""

import numpy as np
from scipy.optimize import nnls

from geosph.core.sphere import Array

# No lag is a whole year of months, since each station's mean for the season has been taken off.
LAGS = (1, 2, 3, 4, 6, 9, 15)
_CORRELATIONS = 1 - np.geomspace(0.9, 0.03, 24)
# The variogram must go on rising by so many standard errors.
_BEYOND_CHANCE = 3.0


def long_run_ratio(variogram: Array, pairs: int) -> float:
    """The long-run variance over the variogram at lag 4. That is given at the `LAGS`, each from about so many pairs.

    It is taken for that of white and red noise, w + r × (1 − φ^lag). The result is 0 if it has levelled off by lag 4.
    """
    middle = variogram[LAGS.index(4)]
    if not variogram.all() or not variogram[LAGS.index(9)] > middle * (1 + _BEYOND_CHANCE * np.sqrt(2 / max(pairs, 1))):
        return 0
    fits = []
    for correlation in _CORRELATIONS:
        shapes = np.c_[np.ones(len(LAGS)), 1 - correlation ** np.array(LAGS)]
        (white, red), misfit = nnls(shapes / variogram[:, None], np.ones(len(LAGS)))
        fits.append((misfit, white + red * (1 + correlation) / (1 - correlation)))
    return float(min(fits)[1] / middle)
