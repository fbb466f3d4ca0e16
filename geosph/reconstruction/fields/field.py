"""What every kind of field can answer. A Reconstruction is the public face of one of these."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtr

from geosph.core.sphere import Array
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target

if TYPE_CHECKING:
    from geosph.reconstruction.fields.fitted import Fitted

Statistic = Literal["median", "mean"]


@dataclass(frozen=True)
class Request:
    """Where a field is wanted, and the user's covariates there."""

    target: Target
    covariates: Mapping[str, Any] = field(default_factory=dict)
    statistic: Statistic = "median"
    # Leave out what is the same in every year, for a caller that takes a difference in time.
    changes_only: bool = False

    def of_changes(self) -> "Request":
        return replace(self, changes_only=True)


class Variance(NamedTuple):
    """Of a field's error: in all; the part that is new in each slice; and the part that every year shares.

    Without a history the parts are not known, and each is taken to be the whole.
    """

    total: xr.Variable
    changing: xr.Variable
    lasting: xr.Variable

    def times(self, factor: Any) -> "Variance":
        return Variance(*(part * factor for part in self))


class Field(ABC):
    """All results are lazy, on the dimensions of `slices` and then on those of the target."""

    @property
    @abstractmethod
    def model(self) -> Model: ...

    @property
    @abstractmethod
    def slices(self) -> xr.DataArray:
        """The status of each slice, with all of its labels."""

    @property
    @abstractmethod
    def bounds(self) -> dict[Any, xr.Variable]:
        """Those of the time axis, if it has any."""

    @property
    @abstractmethod
    def fit(self) -> "Fitted":
        """The fit that it rests on."""

    @abstractmethod
    def changed(self, change: Callable[["Fitted"], "Fitted"]) -> "Field":
        """The same, resting on a changed fit."""

    @abstractmethod
    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> "Field": ...

    @abstractmethod
    def values(self, request: Request) -> xr.Variable: ...

    @abstractmethod
    def variance(self, request: Request) -> Variance: ...

    @abstractmethod
    def mean_variance(self, request: Request, weights: xr.Variable) -> Variance:
        """Of the sum of weights × values over the target."""

    @abstractmethod
    def linear(self, quantity: Callable[["Fitted"], xr.Variable]) -> xr.Variable:
        """Any quantity that is linear in the fit, such as its coefficients, as this field has it."""

    @abstractmethod
    def reach(self, target: Target, distance_km: float) -> xr.Variable:
        """From 0 to 1: the share of its slices that have a station so near."""

    @property
    def steps(self) -> list[dict[str, Any]]:
        """What was done to the fit, for a file."""
        return []

    def mean(self, request: Request, weights: xr.Variable) -> xr.Variable:
        """The sum of weights × values over the target. A place with no weight may be NaN."""
        return (self.values(request).where(weights != 0, 0) * weights).sum(request.target.dims, skipna=False)

    def chance_above(self, request: Request, threshold: Any) -> xr.Variable:
        spread = np.maximum(np.sqrt(self.variance(request).total), 1e-150)
        return ndtr((self.values(request) - threshold) / spread)


def contract(weights: xr.Variable, values: xr.Variable, dim: Any) -> xr.Variable:
    """The sum of their product along a dimension, with the dimensions of `weights` first.

    Unlike `xr.dot` it keeps their chunks, where dask would cut an outer product into ever smaller ones.
    """
    dims = [dim, *(other for other in dict.fromkeys((*weights.dims, *values.dims)) if other != dim)]
    axes = [[dims.index(own) for own in variable.dims] for variable in (weights, values)]

    def product(one: Array, other: Array) -> Array:
        return np.asarray(np.einsum(one, axes[0], other, axes[1], range(1, len(dims)), optimize=True))[None]

    if not (weights.chunks or values.chunks):
        return xr.Variable(dims[1:], product(weights.values, values.values)[0])
    chunks = {**weights.chunksizes, **values.chunksizes}
    one, other = (
        (own if own.chunks else own.to_base_variable().chunk({d: chunks.get(d, -1) for d in own.dims})).data
        for own in (weights, values)
    )
    meta = np.empty((0,) * len(dims), np.result_type(one.dtype, other.dtype))
    with warnings.catch_warnings():  # an outer product has more blocks than either side, as it should
        warnings.simplefilter("ignore", da.PerformanceWarning)
        parts = da.blockwise(product, range(len(dims)), one, axes[0], other, axes[1], adjust_chunks={0: 1}, meta=meta)
    return xr.Variable(dims[1:], parts[0] if len(parts) == 1 else parts.sum(axis=0))
