"""The fit as one call on numpy arrays."""

from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.arrays import in_order_of, node_labels
from geosph.core.copies import twin_km_of, without_copies
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import check_degree
from geosph.core.network import Network, Status
from geosph.core.paper.parity import ParitySolver
from geosph.core.solvers.method import Method, check_exact_count, merge_coincident, solve_slices
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array, positions
from geosph.core.tuning.degrees import fullest_network
from geosph.core.tuning.search import Scope, tune
from geosph.errors import GeosphError, counted, warn


def exact_mask(exact: ArrayLike, lat: ArrayLike) -> Array:
    """A boolean mask over the nodes, from such a mask or from indices."""
    mask = np.zeros(np.size(lat), bool)
    given: Any = np.ma.asarray(exact)
    if given.dtype == bool or str(getattr(exact, "dtype", "")) == "boolean":
        given = np.ma.asarray(in_order_of(node_labels(lat), exact, "exact") == 1)
    try:
        mask[(given.data if given.dtype == bool else given.compressed()) if given.size else []] = True
    except IndexError:
        raise GeosphError(f"exact must be indices below {len(mask)}, or a boolean mask of that length.") from None
    return mask


class Operator:
    """The interpolation–regression operator of fixed nodes: built once, applied to any values.

    It returns the polynomial p of the given degree that minimises Σ w_i (p(x_i) − f_i)², plus the
    penalty if there is one, subject to p(x_j) = f_j at the exact nodes. Antipodal sets are split by
    parity, and on a spherical design nothing is factorised. No value is ever rejected.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.
    exact : array_like
        Indices or a boolean mask of the nodes to interpolate.
    weights : array_like
        Positive weights, 1 by default.
    smoothing : float or Smoothing
        0 for the paper's operator, a penalty λ, or a Smoothing, for example from `tune_smoothing`.

    Examples
    --------
    >>> from geosph.core import evaluate, fibonacci_nodes
    >>> lat, lon = fibonacci_nodes(200)
    >>> operator = Operator(lat=lat, lon=lon, degree=3, exact=[0, 50])
    >>> evaluate(operator(np.sin(np.radians(lat))), lat=[30], lon=[0]).round(12)
    array([0.5])
    """

    def __init__(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        degree: int,
        exact: ArrayLike = (),
        weights: ArrayLike = 1.0,
        smoothing: float | Smoothing = 0,
    ) -> None:
        self._network = _network(lat, lon, weights)
        self._labels = node_labels(lat)
        self.degree = check_degree(degree)
        self.exact = exact_mask(exact, lat)
        check_exact_count(int(self.exact.sum()), self.degree)
        self.smoothing = smoothing if isinstance(smoothing, Smoothing) else None
        if self.smoothing is None and smoothing:
            self.smoothing = Smoothing(penalty=cast(float, smoothing))
        self._method = Method(self.degree, self.smoothing and replace(self.smoothing.polynomial(), slopes=()))
        self._solver = self._method.solver(self._network)
        if isinstance(self._solver, UnpenalisedSolver):
            self._solver = ParitySolver.instead_of(self._solver) or self._solver
            self._solver.require_full_rank()
            self._solver.warn_if_swinging()

    @property
    def structure(self) -> Literal["design", "antipodal", "general"]:
        """The symmetry of the nodes that the solver makes use of."""
        if isinstance(self._solver, ParitySolver):
            return "antipodal"
        if isinstance(self._solver, UnpenalisedSolver) and self._solver.is_design:
            return "design"
        return "general"

    def __call__(self, values: ArrayLike) -> Array:
        """Fit values at the nodes.

        Parameters
        ----------
        values : array_like
            (..., node), with NaN for gaps.

        Returns
        -------
        ndarray
            (..., coefficient), for `evaluate`. A row that cannot be fitted is NaN, with a warning.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> core.Operator(lat=lat, lon=lon, degree=3)([lat, lon]).shape
        (2, 16)
        """
        network = self._network
        rows = _rows(values, len(network), self._labels)
        exact = merge_coincident(
            network.sites.keys, rows, self.exact & np.isfinite(rows), np.arange(len(network)), " in row {}".format
        )
        fits = solve_slices(self._solver, without_copies(network.sites, rows, exact, self._method.twin_km), exact)
        if len(failed := np.flatnonzero(fits.status != Status.OK)):
            cause = Status(fits.status[failed[0]]).name.lower().replace("_", " ")
            warn(
                f"{counted(len(failed), 'row')} could not be fitted, first row {failed[0]}: {cause}. "
                "Try another degree."
            )
        return fits.coefficients.reshape(*np.shape(values)[:-1], -1)

    def __repr__(self) -> str:
        penalty = f"penalty {self.smoothing.penalty:g}" if self.smoothing else "no penalty"
        nodes = f"{len(self._network)} {self.structure} nodes, {self.exact.sum()} exact"
        return f"<Operator: degree {self.degree}, {nodes}, {penalty}>"


def tune_smoothing(
    values: ArrayLike, *, lat: ArrayLike, lon: ArrayLike, degree: int | None = None, weights: ArrayLike = 1.0
) -> Smoothing:
    """Find the most likely penalty for some values.

    Parameters
    ----------
    values : array_like
        (..., node), with NaN for gaps. Up to six rows are used.
    lat, lon : array_like
        The nodes, in degrees.
    degree : int, optional
        By default, one is chosen too.
    weights : array_like
        Inverse noise variances, up to a factor.

    Returns
    -------
    Smoothing
        For `Operator` or `fit`.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> core.tune_smoothing(abs(lat), lat=lat, lon=lon, degree=20).degree
    20
    """
    network = _network(lat, lon, weights)
    rows = _rows(values, len(network), node_labels(lat))
    rows = rows[:: -(-len(rows) // 6)]
    samples = [(network[seen], row[seen]) for row, seen in zip(rows, np.isfinite(rows), strict=True)]
    degree = None if degree is None else check_degree(degree)
    twin_km = twin_km_of(fullest_network(samples).sites.points)
    return tune(samples, Scope(degree, twin_km=twin_km), reject=False)


def _network(lat: ArrayLike, lon: ArrayLike, weights: ArrayLike) -> Network:
    weights = in_order_of(node_labels(lat), weights, "weights")
    lat, lon = positions(lat, lon)
    if weights.shape not in ((), lat.shape) or not ((weights > 0) & np.isfinite(weights)).all():
        raise GeosphError(
            "weights must be one positive, finite number per node. To leave a node out, give it NaN values."
        )
    return Network.at(lat, lon, weights)


def _rows(values: ArrayLike, count: int, labels: Any) -> Array:
    stack = in_order_of(labels, values, "values")
    if stack.shape[-1:] != (count,):
        raise GeosphError(
            f"The last axis of the values must match the {count} nodes, but their shape is {stack.shape}."
        )
    if np.isinf(stack).any():
        raise GeosphError("Some values are infinite. Replace them with NaN to leave them out.")
    return stack.reshape(-1, count)
