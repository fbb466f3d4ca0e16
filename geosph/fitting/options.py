"""The keywords of `fit`, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import check_degree
from geosph.errors import GeosphError
from geosph.fitting.exact.marking import Exact
from geosph.fitting.instruments.networks import Networks
from geosph.transformations import TRANSFORMS, Transform

Degree = int | Literal["auto"]
Bounds = tuple[float | None, float | None] | Literal["auto"] | None
SmoothingOption = float | Smoothing | Literal["auto"]
TimeScale = str | float | timedelta | np.timedelta64 | None
KnownBreaks: TypeAlias = pd.DataFrame | str | PathLike[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    exact: Exact | None = None
    degree: Degree = "auto"
    smoothing: SmoothingOption = "auto"
    weights: Any = None
    covariates: Sequence[str] = ()
    outliers: Literal["auto", "keep"] = "auto"
    transform: Transform = None
    history: bool | xr.Dataset = False
    bounds: Bounds = "auto"
    background: xr.DataArray | xr.Dataset | None = None
    breaks: bool | KnownBreaks = False
    time_scale: TimeScale = None
    errors: Any = None
    covariance: Any = None
    networks: Networks | pd.DataFrame | None = None
    # How often a history's record must have each season. Validation keeps some slices from it.
    fewest_cycles: int = 2

    def __post_init__(self) -> None:
        if self.degree != "auto":
            check_degree(self.degree)
        smoothing: Any = self.smoothing
        is_number = isinstance(smoothing, int | float | np.number) and not isinstance(smoothing, bool)
        if not (isinstance(smoothing, Smoothing) or smoothing == "auto" or (is_number and 0 <= smoothing < np.inf)):
            raise GeosphError(
                f"smoothing must be 'auto', 0, a positive number or a fit's own smoothing, not {smoothing!r}."
            )
        if self.outliers not in ("auto", "keep"):
            raise GeosphError(f"outliers must be 'auto' or 'keep', not {self.outliers!r}.")
        if self.transform is not None and self.transform not in TRANSFORMS:
            raise GeosphError(f"transform must be 'sqrt', 'log' or None, not {self.transform!r}.")
        if not isinstance(self.history, bool | np.bool_ | xr.Dataset | None):
            raise GeosphError(
                f"history must be True, False or a fit's own history, not a {type(self.history).__name__}."
            )
        if not isinstance(self.breaks, bool | np.bool_ | pd.DataFrame | str | PathLike):
            raise GeosphError(f"breaks must be True, False or a table of stations and dates, not {self.breaks!r}.")
        if self.has_breaks and (isinstance(self.history, xr.Dataset) or not self.history):
            raise GeosphError(
                "Breaks are found in each station's departures from its normals, which are then learned at its last "
                "level. Fit the whole record with history=True (--history), or leave breaks out."
            )
        if self.time_scale is not None and smoothing == 0:
            raise GeosphError(
                "smoothing=0 is the paper's operator, which has no covariance, in space or in time. Leave out "
                "either it or time_scale."
            )
        is_learned = isinstance(self.networks, pd.DataFrame) and {"name", "reference"} <= set(self.networks.attrs)
        if not (is_learned or isinstance(self.networks, Networks | None)):
            raise GeosphError(
                "networks must be Networks(name, reference=...), or the attribute `networks` of a fit that was made so."
            )
        if smoothing == 0 and not (self.errors is None and self.networks is None):
            raise GeosphError(
                "smoothing=0 is the paper's operator, which learns no noise and no offsets. Leave it out, or give "
                "weights in place of errors and networks."
            )
        if self.has_history and smoothing == 0:
            raise GeosphError("smoothing=0 is the paper's operator alone, which has no history. Leave one of them out.")
        if self.has_sample:
            self._check_with_sample()
        elif isinstance(smoothing, Smoothing) and (smoothing.sample_patterns or smoothing.sample_spread):
            raise GeosphError(
                "This smoothing was tuned with a sample of fields, and has lost it. Take it from the fit itself, or "
                "pass covariance= and smoothing='auto'."
            )

    def _check_with_sample(self) -> None:
        if self.degree != "auto":
            raise GeosphError("The patterns of a sample have no degree. Leave out either degree= or covariance=.")
        if self.smoothing != "auto" and not getattr(self.smoothing, "sample", None):
            raise GeosphError(
                "How far a sample is trusted has to be tuned. Pass smoothing='auto', or that of a fit which had one."
            )
        if self.time_scale is not None:
            raise GeosphError(
                "A sample says how places move together, but not for how long. Leave out time_scale= or covariance=."
            )

    @property
    def has_sample(self) -> bool:
        return self.covariance is not None or getattr(self.smoothing, "sample", None) is not None

    @property
    def covariate_names(self) -> list[str]:
        if isinstance(self.covariates, str):
            return [self.covariates]
        return list(self.covariates)

    @property
    def named_variables(self) -> list[str]:
        """Those of the Dataset that the options refer to."""
        return [*self.covariate_names, *(name for name in (self.weights, self.errors) if isinstance(name, str))]

    @property
    def has_learned_networks(self) -> bool:
        return isinstance(self.networks, pd.DataFrame)

    @property
    def named_networks(self) -> Networks | None:
        if isinstance(self.networks, pd.DataFrame):
            return Networks(self.networks.attrs["name"], reference=self.networks.attrs["reference"])
        return self.networks

    @property
    def has_history(self) -> bool:
        return isinstance(self.history, xr.Dataset) or bool(self.history)

    @property
    def has_breaks(self) -> bool:
        return not isinstance(self.breaks, bool | np.bool_) or bool(self.breaks)

    @property
    def reject(self) -> bool:
        return self.outliers == "auto"
