"""A field as it was fitted: the sum of its terms, through its transform."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from geosph.core.harmonics.analysis import analyse_grid, gauss_grid
from geosph.core.harmonics.basis import degree_of
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.reconstruction.fields.field import Field, Request, Variance, contract
from geosph.reconstruction.fields.showers import chance_of_more, dry_where_all_are, has_showers
from geosph.reconstruction.fields.totals import variance_share
from geosph.reconstruction.fields.winds import wind_quantity
from geosph.reconstruction.mapping import Arrays, by_turns, over_slices
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.covariates import covariates_at
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.schema import FIELD_ARRAYS, as_part, part_of
from geosph.reconstruction.terms import surface
from geosph.reconstruction.terms.background import background_values
from geosph.reconstruction.terms.draws import with_members
from geosph.units import derived_units

# A lazy fit larger than this is made again for a second pass, and not kept from the first.
_KEPT_BYTES = 2**29
INCREMENT = "increment"
_OTHER_TERMS = ("normal_", "history_", "background", "season_", "wave", "covariate_", "spread")


@dataclass(frozen=True, eq=False)
class Fitted(Field):
    data: xr.Dataset
    own_model: Model

    @property
    def model(self) -> Model:
        return self.own_model

    @cached_property
    def slices(self) -> xr.DataArray:
        return self.data["status"]

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {name: c.variable for name, c in self.data.coords.items() if "bnds" in c.dims}

    @property
    def fit(self) -> "Fitted":
        return self

    @property
    def is_lazy(self) -> bool:
        return self.data["status"].chunks is not None

    @property
    def degree(self) -> int:
        if "coefficients" in self.data and not (
            self.model.method.in_stations or self.model.method.wind or self.model.normal
        ):
            return degree_of(self.data["coefficients"].data)
        return self.model.degree

    @property
    def has_own_harmonics(self) -> bool:
        """Whether, with its covariates fixed and before any transform, it is a polynomial of its degree."""
        return not (self.model.closed_form or self.model.normal or self.model.background or self.model.shown)

    def changed(self, change: Callable[["Fitted"], "Fitted"]) -> "Fitted":
        return change(self)

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> "Fitted":
        return Fitted(self.data.isel(indexers, drop=drop), self.model)

    def linear(self, quantity: Callable[["Fitted"], xr.Variable]) -> xr.Variable:
        return quantity(self)

    def reach(self, target: Target, distance_km: float) -> xr.Variable:
        return surface.within_reach(self.data, target, distance_km)

    # The terms.

    @cached_property
    def normal(self) -> "Fitted":
        """The fit to the stations' normals, with a slice for each season."""
        assert self.model.normal
        return Fitted(part_of(self.data, "normal"), replace(self.model.normal, fixed=self.model.fixed))

    def by_season(self, values: xr.Variable) -> xr.Variable:
        """From the seasons to the slices."""
        weights, status = self.data["season_weights"].variable, self.slices.variable
        weights = xr.Variable([str(dim).removeprefix("normal_") for dim in weights.dims], weights.data)
        size = prod(n for dim, n in values.sizes.items() if dim != "season" and dim not in status.dims)
        return contract(by_turns(weights, status, size), values.chunk({"season": -1}), "season")

    def _covariates(self, request: Request) -> list[xr.Variable]:
        names, given = self.model.covariates, {**request.covariates, **dict(self.model.fixed)}
        units = {name: self.data[f"covariate_{i}"].attrs.get("units") for i, name in enumerate(names)}
        return covariates_at(request.target, units, {name: given[name] for name in names if name in given}, self.slices)

    def _log_scale(self, target: Target) -> xr.Variable:
        harmonics = part_of(self.data, "history")["log_scale"].variable
        seasons = harmonics.isel({harmonics.dims[-1]: 0})
        return over_slices(lambda arrays: target.synthesise(arrays["logs"]), seasons, {"logs": harmonics}, target.sizes)

    def _scale(self, target: Target) -> Any:
        """Of the anomalies, by place and slice."""
        return np.exp(self.by_season(self._log_scale(target))) if self.model.normal else 1.0

    def _in_order(self, values: xr.Variable, request: Request) -> xr.Variable:
        return values.transpose(*self.slices.dims, ..., *request.target.dims, missing_dims="ignore")

    def latent(self, request: Request, *, field: bool = True) -> xr.Variable:
        """The sum of the terms, before the transform is undone. Without the `field`, it is what is expected."""
        terms, target, fit, normals = [], request.target, self, None
        if self.model.method.wind:
            return self._in_order(wind_quantity(self.data, self.model, target), request)
        if self.model.normal:
            fit = self._waiting_for(self._log_scale(target).data)
            if not (field and request.changes_only and self.model.link.is_linear):
                normals = self.normal.latent(request)
                fit = fit._waiting_for(normals.data)
        if field:
            own = surface.field_values(fit.data, self.model, target, self._covariates(request))
            terms.append(own * fit._scale(target) if self.model.normal else own)
        if normals is not None:
            terms.append(fit.by_season(normals))
        if self.model.background:
            terms.append(background_values(self.data, self.model, target))
        total = sum(terms[1:], terms[0])
        total = dry_where_all_are(total, self.data, self.model) if field and self.model.normal else total
        return self._in_order(total, request)

    @property
    def _noise(self) -> xr.Variable:
        """The standard deviation at a station of weight 1, in the units of the field's own term."""
        return self.data["spread" if self.model.normal else "noise_std"].variable

    def _latent_variance(self, request: Request) -> Variance:
        target, fit, of_normals = request.target, self, None
        if self.model.normal:
            # Not the array that the values wait for, or a pass over them would start these blocks and leave them held.
            fit = self._waiting_for(2 * self._log_scale(target).data)
            if not request.changes_only:
                of_normals = self.normal._latent_variance(request).total
                fit = fit._waiting_for(of_normals.data)
        own = surface.field_variance(fit.data, self.model, target, self._covariates(request))
        own = own * self._noise**2 * fit._scale(target) ** 2
        if of_normals is None:
            return Variance(own, own, own)
        lasting = abs(fit.by_season(of_normals))
        return Variance(own + lasting, own, lasting)

    def _report_variance(self, request: Request) -> xr.Variable:
        """Of a typical station's report about the latent value."""
        usual = 1.0 if self.model.normal else _usual_weight(self.data["weight"].variable)
        noise = self._noise**2 * self._scale(request.target) ** 2 / usual
        if self.model.normal and not request.changes_only:
            noise = noise + abs(self.by_season(self.normal._noise**2))
        return self._latent_variance(request).total + noise

    # Through the transform.

    def _require_errors(self) -> None:
        if steps := [step for step in self.model.derived if step != INCREMENT]:
            raise GeosphError(f"Uncertainty is known only for the fitted field, not after this: {steps[0]}.")

    def values(self, request: Request) -> xr.Variable:
        if self.model.shown == INCREMENT:
            return self._in_order(self._values(request) - self._background(request), request)
        return self._values(request)

    def _background(self, request: Request) -> xr.Variable:
        return self.model.link.median(background_values(self.data, self.model, request.target))

    def _values(self, request: Request) -> xr.Variable:
        link = self.model.link
        if request.statistic == "median" or not link.transform:
            return link.median(self.latent(request))
        latent = self.latent(request)
        if "member" in self.model.derived:  # a member has the field's own error in it already
            variance = self._noise**2 * self._scale(request.target) ** 2
        else:
            variance = self._report_variance(replace(request, changes_only=False))
        variance = variance * variance_share(self.data, latent) if link.transform == "sqrt" else variance
        return self._in_order(link.mean(latent, variance), request)

    def expected(self, request: Request) -> xr.Variable:
        """What the history alone says."""
        link, latent = self.model.link, self.latent(request, field=False)
        if request.statistic == "median" or not link.transform:
            return link.median(latent)
        return self._in_order(link.mean(latent, self._scale(request.target) ** 2), request)

    def without_normal(self) -> "Fitted":
        return Fitted(
            self.data.assign(
                {name: 0 * self.data[name] for name in (f"normal_{n}" for n in FIELD_ARRAYS) if name in self.data}
            ),
            self.model,
        )

    def variance(self, request: Request) -> Variance:
        self._require_errors()
        variance, link = self._latent_variance(request), self.model.link
        if link.transform:
            latent = self.latent(request)
            variance = Variance(*(link.spread(latent, np.sqrt(part)) ** 2 for part in variance))
        return Variance(*(self._in_order(part, request) for part in variance))

    def mean_variance(self, request: Request, weights: xr.Variable) -> Variance:
        self._require_errors()
        target, link = request.target, self.model.link
        weights = weights * link.slope(self.latent(request)) if link.transform else weights
        own = surface.mean_variance(
            self.data, self.model, target, self._covariates(request), weights * self._scale(target)
        )
        own = own * self._noise**2
        if not self.model.normal or request.changes_only:
            return Variance(own, own, own)
        usual = weights.mean(
            [dim for dim in weights.dims if dim in self.slices.dims and dim not in self.normal.slices.dims]
        )
        lasting = abs(self.by_season(self.normal.mean_variance(request, usual).total))
        return Variance(own + lasting, own, lasting)

    def chance_above(self, request: Request, threshold: Any) -> xr.Variable:
        self._require_errors()
        threshold = threshold + self._background(request) if self.model.shown == INCREMENT else threshold
        latent, variance = self.latent(request), self._report_variance(request)
        if not has_showers(self.model):
            return self._in_order(self.model.link.chance_above(threshold, latent, variance), request)
        usual = self.latent(request, field=False) if self.model.normal else None
        return self._in_order(chance_of_more(self.data, self.model, threshold, latent, variance, usual), request)

    # Harmonics, and fields made from this one.

    def coefficients(self) -> xr.Variable:
        """With the covariates that are not fixed at zero, and before any transform is undone."""
        model, fixed = self.model, dict(self.model.fixed)
        if not (model.normal or model.background or model.shown or "waves" in self.data):
            return surface.field_coefficients(self.data, model, [fixed.get(name, 0.0) for name in model.covariates])
        places, degree = gauss_grid(self.degree)[0], self.degree
        target = Target(places.lat, places.lon, True, dims=("lat", "lon"), coords={})
        values = self.latent(Request(target, dict.fromkeys(model.free_covariates, 0.0)))

        def project(arrays: Arrays) -> Array:
            return analyse_grid(arrays["values"], degree)

        return over_slices(project, self.slices.variable, {"values": values}, {"coefficient": (degree + 1) ** 2})

    def as_polynomial(self, coefficients: xr.Variable, step: str, **changes: Any) -> "Fitted":
        """A field with these coefficients and no other term."""
        names = [name for name in self.data.variables if name in FIELD_ARRAYS or str(name).startswith(_OTHER_TERMS)]
        data = self.data.drop_vars(names).assign(coefficients=coefficients)
        old = self.model
        method = replace(
            old.method,
            in_stations=False,
            wind=False,
            smoothing=old.method.smoothing and old.method.smoothing.polynomial(),
        )
        model = Model(old.name, old.attrs, method, exact_ids=old.exact_ids, derived=(*old.derived, step))
        return Fitted(data if self.is_lazy else data.compute(), replace(model, **changes))

    def with_model(self, step: str, **changes: Any) -> "Fitted":
        return Fitted(self.data, replace(self.model, derived=(*self.model.derived, step), **changes))

    def increment(self) -> "Fitted":
        """The field less its background."""
        if not self.model.background or self.model.shown:
            raise GeosphError("This fit has no background, and so no increment. Give fit one as background=.")
        own = self.model.field_attrs
        attrs = {"long_name": f"{own['long_name']} minus background", **derived_units(own)}
        # A plain increment is the field's own term, which then needs no background and has its harmonics.
        change = {"background": False} if self.model.link.is_linear else {"shown": INCREMENT}
        return self.with_model(INCREMENT, attrs=attrs, **change)

    def members(self, count: int, seed: tuple[int, ...]) -> "Fitted":
        if self.model.derived or "member" in self.slices.dims:
            cause = self.model.derived[0] if self.model.derived else "it has a dimension 'member' already"
            raise GeosphError(f"Members are drawn from the fitted field, and this one is not that: {cause}.")
        data = with_members(self.data, self.model, self._noise, count, seed)
        if self.model.normal:
            data = data.assign(as_part(self.normal.members(count, (*seed, 1)).data, "normal"))
        labels = ("member", np.arange(count), {"standard_name": "realization", "long_name": "member", "units": "1"})
        return Fitted(data.assign_coords(member=labels), self.model).with_model("member")

    def after(self, done: da.Array) -> "Fitted":
        """The same, but not evaluated until `done` is. A long series then need not be held while its mean is taken."""
        if self.is_lazy and sum(self.data[name].nbytes for name in FIELD_ARRAYS if name in self.data) > _KEPT_BYTES:
            lazy = {
                name: v for name, v in self.data.data_vars.items() if v.chunks and set(v.dims) >= set(self.slices.dims)
            }
            again = bind([v.data for v in lazy.values()], done)
            return Fitted(
                self.data.assign({name: v.copy(data=a) for (name, v), a in zip(lazy.items(), again, strict=True)}),
                self.model,
            )
        return self._waiting_for(done)

    def _waiting_for(self, done: da.Array) -> "Fitted":
        """The same, with every term held back until `done` is. None then runs ahead of the others and fills memory."""
        status = self.slices.variable.chunk()
        gate = da.isnan(done).any().astype(status.dtype) * 0
        return Fitted(self.data.assign(status=status.copy(data=status.data + gate)), self.model)


def _usual_weight(weights: xr.Variable) -> xr.Variable:
    """In each slice, or in all if the weights never change."""
    positive = weights.where(weights > 0)
    return (positive.chunk({"station": -1}) if weights.ndim > 1 else positive.compute()).median("station")
