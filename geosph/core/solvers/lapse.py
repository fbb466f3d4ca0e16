"""How far the lapse rate of a slice's anomalies strays from none at all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Status
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.systems.precision import EXACT_REPORTS
from geosph.core.tuning.degrees import Sample, fullest_network

# Fewer slices than this say too little of a variance.
_FEWEST_SLICES = 4


def with_lapse(smoothing: Smoothing, samples: Sequence[Sample], index: int) -> Smoothing:
    """With the mean square of the samples' free slopes as a prior. That holds their errors too, and so is generous."""
    method = Method(smoothing.degree or 0, smoothing, reject=True, in_stations=True)
    squares = []
    for network, values in samples:
        some = spread_slices(len(values), EXACT_REPORTS)
        fits = solve_slices(method.for_set(network.sample_set).solver(network[some]), values[some][None])
        if fits.status[0] == Status.OK and fits.noise_std[0] > 0:
            field_variance = fits.noise_std[0] ** 2 / smoothing.penalty
            squares.append(fits.trend[0, 1 + index] ** 2 / field_variance)
    if len(squares) < _FEWEST_SLICES or not np.any(squares):
        return smoothing
    centre = float(fullest_network(samples).covariates[:, index].mean())
    return replace(smoothing, lapse=(index, round(centre, 1), float(f"{np.mean(squares):.4g}")))
