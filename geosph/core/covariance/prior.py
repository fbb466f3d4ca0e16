"""The penalty, which is also the prior of a Gaussian process: how much variance each coefficient gets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from geosph.core.covariance.matern import matern_variances
from geosph.core.harmonics.basis import MAX_DEGREE, Y00, check_degree, degrees_and_orders
from geosph.core.sphere import Array
from geosph.errors import GeosphError

ZONAL_DEGREE = 12
SLOPE_DEGREE = 24
TERRAIN_DEGREE = 360
COAST_DEGREE = 156
# The share of land about which the coast term acts: that around a typical station.
_USUAL_LAND = 0.8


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
    coast
        Variance of the contrast between land and sea, which changes from coast to coast.
    closed_form
        Whether the spectrum goes on beyond `degree`, as a Matérn covariance of smoothness ν − 1 and range 6,371 km / κ.
    twin_km
        Stations this close that report much the same count as one.
    centred
        Whether the field returns to zero far from stations, as an increment to a background does.
    divergent
        For a wind, the variance, κ and ν of its divergent part. `kappa` and `nu` are then those of its rotational part.
    """

    penalty: float
    kappa: float = 4.0
    nu: float = 2.0
    zonal: float = 0.0
    terrain: float = 0.0
    slopes: tuple[tuple[float, float], ...] = ()
    degree: int | None = None
    coast: float = 0.0
    closed_form: bool = False
    twin_km: float = 0.0
    centred: bool = False
    divergent: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        parts = [self.zonal, self.terrain, self.coast, self.kappa, self.nu, self.twin_km, *(self.divergent or ())]
        variances = np.array([*parts, *(pair[1] for pair in self.slopes)])
        if not (0 < self.penalty < np.inf and np.isfinite(variances).all() and (variances >= 0).all()):
            raise GeosphError(f"The penalty must be positive, and no other part negative or infinite: {self}.")
        if self.closed_form and not (self.nu > 1 and self.kappa > 0):
            raise GeosphError(f"The closed form needs nu above 1 and kappa above 0: {self}.")
        if self.degree is not None:
            check_degree(self.degree)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Smoothing":
        """From the attribute `geosph_smoothing` of a grid, once `json.loads` has read it."""
        divergent = tuple(stored["divergent"]) if stored.get("divergent") else None
        return cls(**{**stored, "slopes": tuple(map(tuple, stored["slopes"])), "divergent": divergent})

    def polynomial(self) -> "Smoothing":
        """The same for a finite degree. What the closed form has beyond the highest one counts as noise."""
        if not self.closed_form:
            return self
        share = float(matern_variances(self.kappa, self.nu, MAX_DEGREE)[1:].sum())
        beyond = 1 - float(matern_variances(self.kappa, self.nu, MAX_DEGREE).sum())
        return replace(
            self,
            penalty=(self.penalty + max(beyond, 0)) / share,
            zonal=self.zonal / share,
            terrain=self.terrain / share,
            coast=self.coast / share,
            slopes=tuple((centre, variance / share) for centre, variance in self.slopes),
            closed_form=False,
        )

    def for_wind(self) -> "Smoothing":
        """With a divergent part, of a fifth of the variance if it had none."""
        return self if self.divergent else replace(self, divergent=(0.2, self.kappa, self.nu))

    def slope_degree(self, degree: int) -> int:
        return min(SLOPE_DEGREE, degree) if self.coast or any(variance for _, variance in self.slopes) else 0


def isotropic_variances(kappa: float, nu: float, *, centred: bool = False) -> Array:
    """The variance at a point that each degree up to MAX_DEGREE adds. They sum to 1, without degree 0.

    That is free, unless the field is `centred`.
    """
    ell = np.arange(1.0, MAX_DEGREE + 1)
    variances = (2 * ell + 1) * ((kappa**2 + ell * (ell + 1)) / (kappa**2 + 2)) ** -nu
    constant = (max(kappa, 1) ** 2 / (kappa**2 + 2)) ** -nu if centred else 0
    return np.r_[constant, variances] / variances.sum()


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


def zonal_wind_deviations(degree: int) -> Array:
    """The same for the streamfunction of a zonal wind of unit variance. Here it is the odd degrees that mirror."""
    ell = np.arange(1, ZONAL_DEGREE + 1)
    variances = ell**-1.0 * np.where(ell % 2, 1, 0.25)
    return np.sqrt(4 * np.pi * variances / variances.sum() / (ell * (ell + 1)))[:degree]


@cache
def _stored_harmonics(name: str) -> Array:
    with (files("geosph") / "data" / name).open("rb") as file:
        return np.load(file).astype(float)


def terrain_coefficients(degree: int) -> Array:
    """The Earth's orography in kilometres as a polynomial, tapered so that it does not ring at the coasts."""
    top = min(degree, TERRAIN_DEGREE)
    share = degrees_and_orders(top)[0] / (top + 1)
    taper = np.cos(np.pi * np.clip(share - 0.5, 0, 1)) ** 0.5
    return np.r_[0, (_stored_harmonics("terrain.npy")[: len(share)] * taper)[1:]]


def coast_coefficients(degree: int) -> Array:
    """The share of land nearby, less its usual value. Times a slope, it is still a polynomial of this degree."""
    top = int(np.clip(degree - SLOPE_DEGREE, 0, COAST_DEGREE))
    ell = degrees_and_orders(top)[0]
    coefficients = _stored_harmonics("land_share.npy")[: len(ell)] * np.exp(-2 * (ell / (top + 1)) ** 2)
    coefficients[0] -= _USUAL_LAND / Y00
    return coefficients
