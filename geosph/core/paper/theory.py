"""The paper's analysis: the KKT system, and the constants of its error bound."""

from dataclasses import dataclass
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svdvals

from geosph.core.arrays import numbers
from geosph.core.harmonics.basis import basis, check_degree, degrees_and_orders
from geosph.core.harmonics.designs import is_design
from geosph.core.memory import batches, require_memory
from geosph.core.nodes import antipodal_pairs, fibonacci_nodes
from geosph.core.paper.operator import Operator, exact_mask
from geosph.core.solvers.unpenalised import SWINGING
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError


def _vandermonde(lat: ArrayLike, lon: ArrayLike, degree: int) -> Array:
    count = np.size(lat)
    size = (check_degree(degree) + 1) ** 2
    require_memory(24.0 * size * (count + size), f"The analysis of degree {degree}", "Try a lower degree.")
    return basis(lat=lat, lon=lon, degree=degree)


def _singular_values(matrix: Array) -> Array:
    """One for each column, with zeros for those lost to rounding or to a lack of rows."""
    values = np.zeros(matrix.shape[1])
    if matrix.size:
        values[: min(matrix.shape)] = svdvals(matrix)
        values[values < 1e-13 * values[0]] = 0
    return values


def _condition(values: Array) -> float:
    if values.min() > 0:
        return float(values.max() / values.min())
    return np.inf


class KKT:
    """The paper's linear system, for study. Fits never form it.

    With V the Vandermonde matrix, V_M its rows at the M exact nodes, c the R coefficients and γ the multipliers::

        ⎡ VᵀV  V_Mᵀ ⎤ ⎡ c ⎤   ⎡ Vᵀf ⎤
        ⎣ V_M   0   ⎦ ⎣ γ ⎦ = ⎣ f_M ⎦

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.
    exact : array_like
        Indices or a boolean mask of the nodes to interpolate.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
    >>> system.is_design
    False
    """

    def __init__(self, *, lat: ArrayLike, lon: ArrayLike, degree: int, exact: ArrayLike = ()) -> None:
        self._lat, self._lon = positions(lat, lon)
        self._degree = degree
        self._exact = exact_mask(exact, lat)
        self._vandermonde = _vandermonde(lat, lon, degree)
        self._constraints = self._vandermonde[self._exact]
        self.is_design = is_design(self._lat, self._lon, 2 * degree)

    def matrix(self) -> Array:
        """The matrix of the system.

        Returns
        -------
        ndarray
            Symmetric, with R + M rows.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
        >>> system.matrix().shape
        (19, 19)
        """
        zeros = np.zeros((len(self._constraints),) * 2)
        return np.block([[self._vandermonde.T @ self._vandermonde, self._constraints.T], [self._constraints, zeros]])

    def eigenvalues(self) -> Array:
        """The eigenvalues of the matrix.

        On a 2r-design they are α = N/4π and (α ± √(α² + 4σ_j²))/2, for the singular values σ_j of V_M.

        Returns
        -------
        ndarray
            Ascending.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
        >>> int((system.eigenvalues() < 0).sum())
        3
        """
        count, size = self._constraints.shape
        if not self.is_design or count > size:
            return np.linalg.eigvalsh(self.matrix())
        alpha = len(self._lat) / (4 * np.pi)
        sigma = _singular_values(self._constraints.T)
        upper = (alpha + np.hypot(alpha, 2 * sigma)) / 2
        return np.sort(np.r_[-(sigma**2) / upper, np.full(size - count, alpha), upper])

    def inertia(self) -> tuple[int, int, int]:
        """Count the eigenvalues by their signs.

        Returns
        -------
        tuple of int
            The positive, the negative and (to rounding) the zero ones: (R, M, 0) at full rank.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
        >>> system.inertia()
        (16, 3, 0)
        """
        values = self.eigenvalues()
        zero = np.abs(values) <= 8 * np.finfo(float).eps * np.abs(values).max()
        return int((~zero & (values > 0)).sum()), int((~zero & (values < 0)).sum()), int(zero.sum())

    def condition(self) -> float:
        """The condition number of the matrix.

        Returns
        -------
        float
            The largest eigenvalue over the smallest, by size.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
        >>> 100 < system.condition() < 1000
        True
        """
        return _condition(np.abs(self.eigenvalues()))

    def multipliers(self, values: ArrayLike) -> Array:
        """How hard each exact node pulls on the fit.

        Parameters
        ----------
        values : array_like
            One for each node.

        Returns
        -------
        ndarray
            γ, in the order of the nodes.

        Examples
        --------
        >>> from geosph import core
        >>> lat, lon = core.fibonacci_nodes(200)
        >>> system = core.KKT(lat=lat, lon=lon, degree=3, exact=[0, 50, 100])
        >>> bool(abs(system.multipliers([1.0] * 200)).max() < 1e-10)  # a constant needs no pull
        True
        """
        operator = Operator(lat=self._lat, lon=self._lon, degree=self._degree, exact=self._exact)
        residual = np.nan_to_num(numbers(values, "values") - self._vandermonde @ operator(values))
        return np.linalg.lstsq(self._constraints.T, self._vandermonde.T @ residual)[0]


def parity_singular_values(*, lat: ArrayLike, lon: ArrayLike, degree: int) -> tuple[Array, Array]:
    """The singular values of the Vandermonde matrix's columns of even degree, and of odd degree.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.

    Returns
    -------
    even, odd : ndarray
        Descending. On antipodal nodes, together they are those of the whole matrix.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> [len(part) for part in core.parity_singular_values(lat=lat, lon=lon, degree=3)]
    [6, 10]
    """
    matrix = _vandermonde(lat, lon, degree)
    odd = degrees_and_orders(degree)[0] % 2 == 1
    return _singular_values(matrix[:, ~odd]), _singular_values(matrix[:, odd])


def norming_constant(*, lat: ArrayLike, lon: ArrayLike, degree: int) -> float:
    """The largest α for which the mean of p(x_i)² is at least α‖p‖², for every polynomial p.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.

    Returns
    -------
    float
        σ_min(V)²/N. It is 1/4π on a 2r-design.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> round(core.norming_constant(lat=lat, lon=lon, degree=3), 2)
    0.08
    """
    return float(_singular_values(_vandermonde(lat, lon, degree))[-1] ** 2 / np.size(lat))


def lebesgue_constant(*, lat: ArrayLike, lon: ArrayLike) -> float:
    """The most by which interpolation can magnify the values: max Σ ``|ℓ_j|``.

    The maximum is taken over 100 points per node (at least 20,000), so it is low by a percent or so.

    Parameters
    ----------
    lat, lon : array_like
        (m+1)² nodes, in degrees.

    Returns
    -------
    float
        Infinite if the nodes are not unisolvent.

    Examples
    --------
    >>> from geosph import core
    >>> round(core.lebesgue_constant(lat=[90, -19.47, -19.47, -19.47], lon=[0, 0, 120, 240]), 1)
    2.0
    """
    count = np.size(lat)
    if not count or isqrt(count) ** 2 != count:
        raise GeosphError(f"Interpolation of degree m takes (m+1)² nodes, and {count} is not a square.")
    degree = isqrt(count) - 1
    matrix = _vandermonde(lat, lon, degree)
    if not _singular_values(matrix)[-1]:
        return np.inf
    lagrange = np.linalg.inv(matrix)
    probes = fibonacci_nodes(max(20_000, 100 * count))
    return max(
        float(np.abs(basis(lat=probes.lat[part], lon=probes.lon[part], degree=degree) @ lagrange).sum(axis=1).max())
        for part in batches(len(probes.lat), count)
    )


@dataclass(frozen=True)
class NetworkReport:
    """What `analyse` found. `lebesgue` is None unless the exact nodes number (m+1)² with m ≤ degree."""

    degree: int
    nodes: int
    exact: int
    rank: int
    exact_rank: int
    condition: float
    norming: float
    lebesgue: float | None
    antipodal: bool
    design: bool

    @property
    def solvable(self) -> bool:
        """Whether the paper's two rank conditions hold."""
        return self.rank == (self.degree + 1) ** 2 and self.exact_rank == self.exact

    @property
    def stable(self) -> bool:
        """Whether an unsmoothed fit also stays near the data between the nodes."""
        return self.solvable and self.condition <= SWINGING

    @property
    def quasi_optimality(self) -> float | None:
        """C in ‖f − p‖₂ ≤ C · (best uniform error at degree m): (√4π + 1/√α_r)(1 + Λ_M)."""
        if self.lebesgue is None:
            return None
        if self.norming:
            return float((np.sqrt(4 * np.pi) + self.norming**-0.5) * (1 + self.lebesgue))
        return np.inf

    def __str__(self) -> str:
        if self.stable:
            verdict = "can carry"
        else:
            verdict = "determine, but are too uneven for," if self.solvable else "cannot carry"
        lines = [
            f"These {self.nodes:,} nodes {verdict} degree {self.degree} without smoothing.",
            f"  rank of V            {self.rank:,} of {(self.degree + 1) ** 2:,}",
            f"  rank on exact nodes  {self.exact_rank:,} of {self.exact:,}",
            f"  cond(V)              {self.condition:.3g} (stable up to {SWINGING:g})",
            f"  norming constant     {self.norming:.3g} (at best 1/4π = 0.0796)",
            f"  structure            {'design' if self.design else 'antipodal' if self.antipodal else 'general'}",
        ]
        if self.lebesgue is not None:
            lines += [
                f"  Lebesgue constant    {self.lebesgue:.3g}",
                f"  quasi-optimality     {self.quasi_optimality:.3g}",
            ]
        return "\n".join(lines)


def analyse(*, lat: ArrayLike, lon: ArrayLike, degree: int, exact: ArrayLike = ()) -> NetworkReport:
    """Find out whether a network can carry a degree without smoothing.

    It takes one singular value decomposition of the Vandermonde matrix.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        The degree r of the polynomials.
    exact : array_like
        Indices or a boolean mask of the nodes to interpolate.

    Returns
    -------
    NetworkReport
        It prints as a summary. `stable` is the verdict.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> core.analyse(lat=lat, lon=lon, degree=8).stable, core.analyse(lat=abs(lat), lon=lon, degree=8).stable
    (True, False)
    """
    mask = exact_mask(exact, lat)
    lat, lon = positions(lat, lon)
    matrix = _vandermonde(lat, lon, degree)
    values = _singular_values(matrix)
    count = int(mask.sum())
    square = 0 < count <= len(values) and isqrt(count) ** 2 == count
    return NetworkReport(
        degree=degree,
        nodes=len(lat),
        exact=count,
        rank=int(np.count_nonzero(values)),
        exact_rank=int(np.count_nonzero(_singular_values(matrix[mask].T))),
        condition=_condition(values),
        norming=float(values[-1] ** 2 / len(lat)),
        lebesgue=lebesgue_constant(lat=lat[mask], lon=lon[mask]) if square else None,
        antipodal=antipodal_pairs(lat, lon) is not None,
        design=is_design(lat, lon, 2 * degree),
    )
