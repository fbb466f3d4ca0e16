"""What is asked of a field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from geosph.core.covariance.wind import Scalar
from geosph.reconstruction.places.targets import Target

Statistic = Literal["auto", "median", "mean"] | float
Uncertainty = bool | Literal["report"]

_NOWHERE = Target(np.empty(0), np.empty(0), dims=("point",), coords={})


@dataclass(frozen=True)
class Request:
    """Where a field is wanted, and the user's covariates there.

    Attributes
    ----------
    statistic
        "auto" is the mean of a censored variable, and the median of any other. A number is a quantile. "latent" is what
        has the harmonics: the sum of the terms before a transform is undone, or the mean of a censored variable.
    part
        With "changes", a field may leave out what is the same in every year, for a caller that takes differences in
        time. "normal" asks for what was expected before the slice's own reports were seen.
    scalar
        What is wanted of a wind in place of its components.
    covariates_on
        Where the covariates are taken, if on only the last dimensions of the target.
    years
        With "normal": the field of each year from the first to the last, along `_year`, in a record that was learned
        elsewhere.
    reach_km
        The result is to be blank farther than this from the stations.
    """

    target: Target = _NOWHERE
    covariates: Mapping[str, Any] = field(default_factory=dict)
    statistic: Statistic | Literal["latent"] = "auto"
    part: Literal["all", "changes", "normal"] = "all"
    scalar: Scalar | None = None
    covariates_on: Target | None = None
    years: tuple[int, int] | None = None
    reach_km: float | None = None

    def but(self, **changes: Any) -> "Request":
        return replace(self, **changes)
