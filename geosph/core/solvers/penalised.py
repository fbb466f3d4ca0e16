"""The penalised fit of many slices on one network: screen, solve in the cheapest form, verify."""

from typing import Literal

import numpy as np

from geosph.core.covariance.kernel import Expansion, Kernel
from geosph.core.linalg import mirror_lower
from geosph.core.network import Fits, Network, Status
from geosph.core.screening.rounds import wild_values
from geosph.core.slices import missed, same_rows
from geosph.core.solvers.forms import CoefficientForm, DenseForm, IterativeForm
from geosph.core.sphere import Array
from geosph.core.systems.station_space import (
    DENSE_STATIONS,
    LARGEST_UNION,
    solve_semidefinite,
)

FormName = Literal["dense", "iterative", "coefficients"]


class PenalisedSolver:
    """What the slices of one network share. `form` overrides the choice by cost.

    With `many_slices`, the inverse for the whole network is formed now if it is small enough.
    """

    def __init__(
        self, network: Network, kernel: Kernel, *, reject: bool, many_slices: bool = False, form: FormName | None = None
    ) -> None:
        self.network, self.kernel, self.reject, self._form = network, kernel, reject, form
        self.degree, self.slope_degree = kernel.degree, kernel.slope_degree
        self.fewest = 4 + network.covariates.shape[1]
        self.expansion = Expansion(kernel, network, repeated=self.form(len(network)) == "iterative")
        dense = DenseForm(self.expansion, reject)
        self._forms = {
            "dense": dense,
            "iterative": IterativeForm(self.expansion, reject),
            "coefficients": CoefficientForm(self.expansion, reject),
        }
        if many_slices and len(network) <= LARGEST_UNION and self.form(min(len(network), DENSE_STATIONS)) == "dense":
            dense.invert_whole_network()

    def form(self, reports: int) -> FormName:
        """Depends on the slice alone, so that the result cannot depend on how slices are grouped."""
        if self._form:
            return self._form
        unknowns = len(self.kernel.spectrum) + self.network.covariates.shape[1] * len(self.kernel.slope_spectrum)
        # With more stations than unknowns K is singular, and only the noise keeps the station form solvable.
        if (
            reports > unknowns
            and self.kernel.smoothing.penalty < 1e-7 * self.network.weights.mean()
            and unknowns < 8000
        ):
            return "coefficients"
        if reports <= DENSE_STATIONS:
            return "dense"
        return "coefficients" if unknowns < min(reports / 2, 4500) else "iterative"

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, station) values, with NaN for gaps. `exact` marks only values that are there."""
        wild = np.zeros(values.shape, bool)
        for i, present in enumerate(np.isfinite(values) if self.reject else ()):
            wild[i, present] = wild_values(values[i, present]) & ~exact[i, present]
        values = np.where(wild, np.nan, values)

        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.degree, self.slope_degree)
        names = np.array([self.form(count) for count in np.isfinite(values).sum(axis=1)])
        for name in np.unique(names):
            slices = np.flatnonzero(names == name)
            fits.put(slices, self._forms[name].solve(values[slices], exact[slices]))
        fits.rejected |= wild
        fits.fitted = self.expansion.values(fits.coefficients, fits.slopes)
        self._polish(values, exact, fits)
        return fits

    def _polish(self, values: Array, exact: Array, fits: Fits) -> None:
        """Remove what the kernel table and rounding left at the exact stations, with the smoothest field that does."""
        for _ in range(3):
            slices = np.flatnonzero(missed(fits.fitted, values, exact, 2e-11) & (fits.status == Status.OK))
            if not len(slices):
                return
            miss, alpha = values - fits.fitted, np.zeros((len(slices), len(self.network)))
            for group in same_rows(exact[slices]):
                which = np.flatnonzero(exact[slices[group[0]]])
                matrix = mirror_lower(self.kernel.among(self.expansion.features[which], np.zeros(len(which))))
                alpha[np.ix_(group, which)] = solve_semidefinite(matrix, miss[np.ix_(slices[group], which)].T).T
            field, slopes = self.expansion.coefficients(
                alpha, np.zeros((len(slices), self.expansion.features.trend.shape[1]))
            )
            fits.coefficients[slices] += field
            fits.slopes[slices] += slopes
            fits.fitted[slices] = self.expansion.values(fits.coefficients[slices], fits.slopes[slices])
