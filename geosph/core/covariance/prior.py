"""The penalty, which is also the prior of a Gaussian process: how much variance each coefficient gets."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from geosph.core.covariance.matern import matern_variances
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.harmonics.basis import MAX_DEGREE, check_degree, degrees_and_orders
from geosph.core.sphere import Array
from geosph.errors import GeosphError

# That of a slope that varies in space.
SLOPE_DEGREE = 24
# Settings that are written down only where they are in use.
_SELDOM = ("sample", "lapse")


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """A tuned penalty. `fit` returns one as `fitted.smoothing`, and takes it back to skip the tuning.

    Variances are relative to that of the isotropic part of the field.

    Parameters
    ----------
    penalty : float
        λ: the noise variance of a station of weight 1.
    kappa, nu : float
        The isotropic spectrum, (κ² + l(l+1))^−ν for each coefficient.
    zonal : float
        Variance of a smooth pole-to-pole profile.
    terrain : float
        Variance of the field's change per kilometre of the Earth's smoothed orography.
    slopes : tuple of (float, float)
        For each covariate, the value about which its slope acts and the variance of that slope in space. Empty for
        slopes that are the same everywhere.
    degree : int, optional
        The degree at which this was tuned, used when `fit` is given no other.
    coast : float
        Variance of the contrast between land and sea, which changes from coast to coast.
    closed_form : bool
        Whether the spectrum goes on beyond `degree`, as a Matérn covariance of smoothness ν − 1 and range 6,371 km / κ.
    twin_km : float
        Stations this close that report much the same count as one.
    centred : bool
        Whether the field returns to zero far from stations, as an increment to a background does.
    divergent : (float, float, float), optional
        For a wind, the variance, κ and ν of its divergent part. `kappa` and `nu` are then those of its rotational part.
    height : (int, float), optional
        In closed form: which covariate is the elevation, and how many kilometres across count as one upward.
    time : (float, float, float), optional
        With `time_scale`: that scale, in days unless the times are mere numbers; the variance of a slice's level; and
        the share of a site's noise that lingers as the field does.
    optimism : float
        A factor on the variance of all errors, for what the tuning could not know from so few reports.
    sample : optional
        With `covariance`: the leading patterns of those fields, which only `fit` can make.
    sample_patterns, sample_mean, sample_spread, sample_gaps : float
        The variances of those patterns and of the sample's mean; and of isotropic fields that are scaled by its spread,
        and that stand in where it has no values.
    lapse : (int, float, float), optional
        For the anomalies of a history: which covariate is the elevation, its usual value, and the variance of a slice's
        change per metre. Without it, that change is free.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> geosph.fit(sondes, "z500", smoothing=geosph.Smoothing(penalty=0.01, degree=40)).degree
    40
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
    height: tuple[int, float] | None = None
    time: tuple[float, float, float] | None = None
    optimism: float = 1.0
    sample: SampleModes | None = None
    sample_patterns: float = 0.0
    sample_mean: float = 0.0
    sample_spread: float = 0.0
    sample_gaps: float = 0.0
    lapse: tuple[int, float, float] | None = None

    def __post_init__(self) -> None:
        parts = [self.zonal, self.terrain, self.coast, self.kappa, self.nu, self.twin_km, self.optimism]
        parts += [*(self.divergent or ()), self.sample_patterns, self.sample_mean, self.sample_spread, self.sample_gaps]
        variances = np.array([*parts, *(pair[1] for pair in self.slopes)])
        if not (0 < self.penalty < np.inf and np.isfinite(variances).all() and (variances >= 0).all()):
            raise GeosphError(f"The penalty must be positive, and no other part negative or infinite: {self}.")
        if self.closed_form and not (self.nu > 1 and self.kappa > 0):
            raise GeosphError(f"The closed form needs nu above 1 and kappa above 0: {self}.")
        if self.height and not (self.closed_form and self.height[1] > 0 and not self.slope_degree(SLOPE_DEGREE)):
            raise GeosphError(f"Height needs a positive stretch, the closed form, and no slopes that vary: {self}.")
        if self.sample and (self.slope_degree(SLOPE_DEGREE) or not self.closed_form):
            raise GeosphError(f"A sample needs the closed form, and no slopes that vary: {self}.")
        if self.time and not (0 < self.time[0] < np.inf and 0 <= self.time[1] < np.inf and 0 <= self.time[2] <= 1):
            raise GeosphError(
                f"The time scale must be positive, the level's variance not negative, and the share at most 1: {self}."
            )
        if self.degree is not None:
            check_degree(self.degree)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Smoothing":
        """The Smoothing that a file records.

        Parameters
        ----------
        stored : dict
            The parsed JSON of the attribute `geosph_smoothing`.

        Returns
        -------
        Smoothing
            To pass to `fit`.

        Examples
        --------
        >>> from geosph import Smoothing
        >>> Smoothing.from_json({"penalty": 0.1, "slopes": [[400.0, 1e-7]]}).slopes
        ((400.0, 1e-07),)
        """
        tuples = ("divergent", "height", "time", "lapse")
        optional = {name: tuple(stored[name]) for name in tuples if stored.get(name)}
        return cls(**{**stored, "slopes": tuple(map(tuple, stored["slopes"])), **optional})

    def polynomial(self) -> "Smoothing":
        """The same for a finite degree.

        Returns
        -------
        Smoothing
            In which what the closed form has beyond the highest degree counts as noise.

        Examples
        --------
        >>> from geosph import Smoothing
        >>> Smoothing(penalty=0.1, closed_form=True).polynomial().closed_form
        False
        """
        if not self.closed_form:
            return self
        if self.sample:
            raise GeosphError("The patterns of a sample have no degree. Leave out either degree= or that covariance.")
        share = float(matern_variances(self.kappa, self.nu, MAX_DEGREE)[1:].sum())
        beyond = 1 - float(matern_variances(self.kappa, self.nu, MAX_DEGREE).sum())
        return replace(
            self,
            penalty=(self.penalty + max(beyond, 0)) / share,
            zonal=self.zonal / share,
            terrain=self.terrain / share,
            coast=self.coast / share,
            slopes=tuple((centre, variance / share) for centre, variance in self.slopes),
            lapse=self.lapse and (*self.lapse[:2], self.lapse[2] / share),
            closed_form=False,
            height=None,
        )

    def for_wind(self) -> "Smoothing":
        """The same for a wind.

        Returns
        -------
        Smoothing
            With a divergent part, of a fifth of the variance if it had none.

        Examples
        --------
        >>> from geosph import Smoothing
        >>> Smoothing(penalty=0.1).for_wind().divergent
        (0.2, 4.0, 2.0)
        """
        if self.divergent:
            return self
        return replace(self, divergent=(0.2, self.kappa, self.nu))

    def slope_degree(self, degree: int) -> int:
        """The degree of the slopes that vary in space.

        Parameters
        ----------
        degree : int
            That of the field.

        Returns
        -------
        int
            0 if every slope is the same everywhere.

        Examples
        --------
        >>> from geosph import Smoothing
        >>> Smoothing(penalty=0.1, slopes=((400.0, 1e-7),)).slope_degree(120)
        24
        """
        if self.coast or any(variance for _, variance in self.slopes):
            return min(SLOPE_DEGREE, degree)
        return 0


@lru_cache(maxsize=16)
def isotropic_variances(kappa: float, nu: float, *, centred: bool = False) -> Array:
    """The variance at a point that each degree up to MAX_DEGREE adds. They sum to 1, without degree 0.

    That is free, unless the field is `centred`.
    """
    ell = np.arange(1.0, MAX_DEGREE + 1)
    variances = (2 * ell + 1) * ((kappa**2 + ell * (ell + 1)) / (kappa**2 + 2)) ** -nu
    constant = (max(kappa, 1) ** 2 / (kappa**2 + 2)) ** -nu if centred else 0
    shares = np.concatenate([[constant], variances]) / variances.sum()
    shares.flags.writeable = False
    return shares


def per_coefficient(variances: Array) -> Array:
    """From variance at a point by degree to the variance of each coefficient."""
    ell = degrees_and_orders(len(variances) - 1)[0]
    return (4 * np.pi * variances / (2 * np.arange(len(variances)) + 1))[ell]


def as_json(smoothing: Smoothing) -> str:
    """For an attribute, which has no room for the patterns of a sample."""
    settings = asdict(replace(smoothing, sample=None))
    return json.dumps({name: value for name, value in settings.items() if value or not name.startswith(_SELDOM)})


def for_set(smoothing: Smoothing, number: int) -> Smoothing:
    """With the patterns that its sample has for one season, or for one time of an ensemble."""
    return replace(smoothing, sample=smoothing.sample.for_set(number)) if smoothing.sample else smoothing
