"""The penalty, which is also the prior of a Gaussian process: how much variance each coefficient gets."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from geosph.core.harmonics.basis import MAX_DEGREE, check_degree, degrees_and_orders
from geosph.core.sphere import Array
from geosph.errors import GeosphError

ZONAL_DEGREE = 12
SLOPE_DEGREE = 24
TERRAIN_DEGREE = 360


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """A tuned penalty. `fit` returns one as `fitted.smoothing`, and takes it back to skip the tuning.

    Variances are relative to that of the isotropic part of the field.

    Attributes
    ----------
    penalty
        λ: the noise variance of a station of weight 1.
    kappa, nu
        The isotropic spectrum, (κ² + l(l+1))^−ν for each coefficient.
    zonal
        Variance of a smooth pole-to-pole profile.
    terrain
        Variance of the field's change per kilometre of the Earth's smoothed orography.
    slopes
        For each covariate, the value about which its slope acts and the variance of that slope in
        space. Empty for slopes that are the same everywhere.
    degree
        The degree at which this was tuned, used when `fit` is given no other.
    """

    penalty: float
    kappa: float = 4.0
    nu: float = 2.0
    zonal: float = 0.0
    terrain: float = 0.0
    slopes: tuple[tuple[float, float], ...] = ()
    degree: int | None = None

    def __post_init__(self) -> None:
        variances = np.array([self.zonal, self.terrain, self.kappa, self.nu, *(pair[1] for pair in self.slopes)])
        if not (0 < self.penalty < np.inf and np.isfinite(variances).all() and (variances >= 0).all()):
            raise GeosphError(f"The penalty must be positive, and no other part negative or infinite: {self}.")
        if self.degree is not None:
            check_degree(self.degree)

    def slope_degree(self, degree: int) -> int:
        return min(SLOPE_DEGREE, degree) if any(variance for _, variance in self.slopes) else 0


def isotropic_variances(kappa: float, nu: float) -> Array:
    """The variance at a point that each degree up to MAX_DEGREE adds. They sum to 1, and degree 0 is free."""
    ell = np.arange(1.0, MAX_DEGREE + 1)
    variances = (2 * ell + 1) * ((kappa**2 + ell * (ell + 1)) / (kappa**2 + 2)) ** -nu
    return np.r_[0, variances / variances.sum()]


def slope_variances(degree: int) -> Array:
    """The same for a slope that varies in space, up to `degree`."""
    ell = np.arange(1.0, SLOPE_DEGREE + 1)
    variances = (2 * ell + 1) * (ell + 1) ** -1.5
    return np.r_[0, variances / variances.sum()][: degree + 1]


def per_coefficient(variances: Array) -> Array:
    """From variance at a point by degree to the variance of each coefficient."""
    ell = degrees_and_orders(len(variances) - 1)[0]
    return (4 * np.pi * variances / (2 * np.arange(len(variances)) + 1))[ell]


def zonal_deviations(degree: int) -> Array:
    """Standard deviations of Y_10, Y_20, ... in a profile of unit variance.

    The variance falls as l⁻³. Odd degrees get a quarter of it, as the hemispheres tend to mirror each other.
    """
    ell = np.arange(1, ZONAL_DEGREE + 1)
    variances = ell**-3.0 * np.where(ell % 2, 0.25, 1)
    return np.sqrt(4 * np.pi * variances / variances.sum())[:degree]


@cache
def _orography_harmonics() -> Array:
    with (files("geosph") / "data" / "terrain.npy").open("rb") as file:
        return np.load(file).astype(float)


def terrain_coefficients(degree: int) -> Array:
    """The Earth's orography in kilometres as a polynomial, tapered so that it does not ring at the coasts."""
    stored = _orography_harmonics()
    top = min(degree, TERRAIN_DEGREE)
    share = degrees_and_orders(top)[0] / (top + 1)
    coefficients = np.zeros((degree + 1) ** 2)
    coefficients[1 : len(share)] = (stored[: len(share)] * np.cos(np.pi * np.clip(share - 0.5, 0, 1)) ** 0.5)[1:]
    return coefficients
