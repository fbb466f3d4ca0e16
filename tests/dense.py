"""The posterior of a small world over all places and times, as one dense matrix. It uses nothing of geosph.

Every result of a fit is a linear functional w of the field, and has the value wᵀm and the variance wᵀCw.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from support import xyz


@dataclass(frozen=True)
class Prior:
    """A Matérn field of unit variance, in `geosph.Smoothing`'s terms. With no `time_scale`, slices are independent."""

    nugget: float
    kappa: float
    nu: float
    time_scale: float | None = None
    level_variance: float = 0.0
    lasting_noise: float = 0.0

    def in_space(self, places, others):
        distance = np.maximum(self.kappa * cdist(np.transpose(xyz(*places)), np.transpose(xyz(*others))), 1e-12)
        order = self.nu - 1
        return 2 ** (1 - order) / gamma(order) * distance**order * kv(order, distance) + self.level_variance

    def in_time(self, times):
        if self.time_scale is None:
            return np.eye(len(times))
        return np.exp(-np.abs(np.subtract.outer(times, times)) / self.time_scale)

    def of_field(self, times, places, others):
        return np.kron(self.in_time(times), self.in_space(places, others))

    def of_noise(self, times, weights):
        in_time = self.lasting_noise * self.in_time(times) + (1 - self.lasting_noise) * np.eye(len(times))
        return np.kron(in_time, np.diag(self.nugget / weights))

    def drift(self, times, count):
        """A free constant for each slice; or one for all, if they share their weather."""
        constants = np.eye(len(times)) if self.time_scale is None else np.ones((len(times), 1))
        return np.repeat(constants, count, axis=0)


class Posterior:
    """Of the field at `places`, given `values` (time, station) with gaps. Arrays run over (time, place), flattened."""

    def __init__(self, prior, times, stations, weights, values, places):
        seen = np.isfinite(values).ravel()
        reports = values.ravel()[seen]
        noise = prior.of_noise(times, weights)
        covariance = (prior.of_field(times, stations, stations) + noise)[np.ix_(seen, seen)]
        drift = prior.drift(times, len(weights))[seen]
        inverse = np.linalg.inv(np.block([[covariance, drift], [drift.T, np.zeros((drift.shape[1],) * 2)]]))
        solution = inverse[:, : len(reports)] @ reports
        right = np.hstack([prior.of_field(times, places, stations)[:, seen], prior.drift(times, len(places[0]))])
        self.mean = right @ solution

        # The field's variance is the mean square of the standardised leave-one-out residuals.
        squares = solution[: len(reports)] ** 2 / inverse.diagonal()[: len(reports)]
        slices = np.nonzero(np.isfinite(values))[0]
        variances = np.bincount(slices, squares) / np.bincount(slices)
        if prior.time_scale is not None:
            variances[:] = squares.mean()
        deviations = np.repeat(np.sqrt(variances), len(places[0]))
        relative = prior.of_field(times, places, places) - right @ inverse @ right.T
        self.covariance = deviations[:, None] * relative * deviations

        # What each station would have reported: the field there, and as much of its noise as lasts.
        at_stations = (prior.of_field(times, stations, stations) + noise)[:, seen]
        self.filled = (np.hstack([at_stations, prior.drift(times, len(weights))]) @ solution).reshape(values.shape)

    def of(self, in_time, in_space):
        """The values and standard errors (row of `in_time`, row of `in_space`) of these weighted sums."""
        functionals = np.kron(in_time, in_space)
        variances = np.einsum("ij,ij->i", functionals @ self.covariance, functionals)
        shape = len(in_time), len(in_space)
        return (functionals @ self.mean).reshape(shape), np.sqrt(variances).reshape(shape)
