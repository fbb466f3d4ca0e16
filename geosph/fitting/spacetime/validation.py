"""Predictions at withheld reports, for a fit with a time scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geosph.core.network import Network
from geosph.core.solvers.method import solve_slices
from geosph.core.solvers.withholding import variance_at
from geosph.core.spacetime.estimates import GroupEstimates, WindowKriging
from geosph.core.spacetime.window import Window
from geosph.core.sphere import Array
from geosph.fitting.block import Block
from geosph.fitting.spacetime.choosing import Timed
from geosph.fitting.spacetime.tasks import through
from geosph.fitting.spacetime.windows import joined, window_of

# From the network of a window's sites, and the site of each of its reports, to the fold of each report.
Dealing = Callable[[Network, Array], Array]


def withhold(block: Block, times: Array, centre: int, timed: Timed, dealing: Dealing | None) -> tuple[Array, Array]:
    """The error and its variance for each site of the slice `centre`. With no `dealing`, each report is left out alone.

    Exact stations, and what the whole fit rejects, get NaN.
    """
    window = window_of(block, times, steady=False, spare=timed.spare)[0]
    count, method, group = len(block.layout.ids), timed.settings.method, range(centre, centre + 1)
    error, variance = np.full((2, window.components, count), np.nan)
    is_exact = np.broadcast_to(block.exact, block.values.shape)[:, :count]
    for whole in WindowKriging(window, timed.settings).estimates(group):
        own = ~whole.is_gross & ~is_exact[centre, whole.own.station]
        scored = whole.own.station[own]
        if dealing is None:
            error[:, scored] = -whole.residual[:, own]
            variance[:, scored] = whole.variance / np.maximum(whole.loo_precision[:, own], 1e-300)
            continue
        folds = np.where(is_exact, -1, dealing(window.network[np.arange(len(window.points))], window.site))
        for fold in np.unique(folds[centre, scored]):
            out, others = (
                scored[folds[centre, scored] == fold],
                replace(window, site=np.where(folds == fold, -1, window.site)),
            )
            for rest in WindowKriging(others, timed.settings).estimates(group):
                predicted, relative = _at_sites(window, rest, window.site[centre, out], timed)
                error[:, out] = predicted - window.values[centre][:, out]
                variance[:, out] = method.kernel.smoothing.penalty * rest.variance * relative
    return error.ravel(), variance.ravel()


def _at_sites(window: Window, borrowed: GroupEstimates, sites: Array, timed: Timed) -> tuple[Array, Array]:
    """(component, site): the field, and the variance of a report about it in units of the noise."""
    given, wanted = (window.network[window.of_components(own)] for own in (borrowed.sites, sites))
    values = np.hstack([borrowed.mean[0], np.full((window.components, len(sites)), np.nan)]).reshape(1, -1)
    solver = through(timed, joined(given, wanted, window.components), len(given))
    fitted = solve_slices(solver, values, np.zeros(values.shape, bool)).fitted.reshape(window.components, -1)
    given = replace(given, weights=np.tile(borrowed.weights[0], window.components))
    relative = variance_at(timed.settings.method, wanted, given, np.zeros(len(given), bool)) + 1 / wanted.weights
    return fitted[:, len(borrowed.sites) :], relative.reshape(window.components, -1)
