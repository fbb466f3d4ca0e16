"""Saved fits of formats 1 and 2 as the parts of today. Nothing else knows of those formats.

They held one Dataset, in which a prefix marked the arrays of the normals, the history and the background. A wind's
stations stood twice. Format 1 had only polynomials, and none of the keys that are asked for here with a default.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import FIELD_ARRAYS
from geosph.core.solvers.method import Method
from geosph.quantity import Quantity
from geosph.reconstruction.climate.anomalies import Anomalies
from geosph.reconstruction.climate.climatology import Climatology
from geosph.reconstruction.climate.departures import FromRecord
from geosph.reconstruction.climate.trends import Trend
from geosph.reconstruction.fields.derived import Described, FixedCovariates, Increment, Members
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.fields.winds import scalar_of
from geosph.reconstruction.terms.background import Background
from geosph.reconstruction.terms.history import Normals, Scaled
from geosph.reconstruction.terms.polynomial import Polynomial
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.surface import Draw, Surface, WindSurface
from geosph.reconstruction.terms.term import Term
from geosph.transformations import Link

Recipe = Mapping[str, Any]

_OPERATORS: dict[str, Any] = {"Anomalies": Anomalies, "Climatology": Climatology, "Trend": Trend}
_OF_TERMS = ("normal_", "history_", "background", "season_", "wave", "covariate_", "spread", "weight", "number")


def migrated(data: xr.Dataset, recipe: Recipe, version: int) -> Field:
    data = _with_components(data) if recipe.get("wind") else data
    data = _with_defaults(data.drop_attrs(deep=False))
    _check(data)
    low, high = recipe.get("bounds", (None, None))
    link = Link(recipe["transform"], (-np.inf if low is None else low, np.inf if high is None else high))
    of_terms = [name for name in data.variables if name in FIELD_ARRAYS or str(name).startswith(_OF_TERMS)]
    reports = data.drop_vars([name for name in of_terms if name in data.data_vars or name not in data.status.coords])
    quantity = Quantity.named(recipe["name"], recipe["attrs"])
    terms = _terms(data, recipe, link)
    if version == 1:
        reports["filled"] = _filled(data, terms[0], link).assign_attrs(quantity.units_attr)
    field = _with_steps(Fit(terms, link, quantity, _method(recipe), tuple(recipe["exact_ids"]), reports), recipe)
    for step in recipe.get("steps", ()):
        picked = None if step["picked"] is None else np.array(step["picked"])
        relative = {"relative": step["relative"]} if "relative" in step else {}
        if len(step["baseline"]):
            baseline = np.array(step["baseline"], int)
            field = _OPERATORS[step["kind"]](field, baseline, picked=picked, dropped=step["dropped"], **relative)
        else:
            field = FromRecord(field, **relative)
            field = field if picked is None else field.isel({time_dim(field.slices): picked}, step["dropped"])
    return field


def _with_components(data: xr.Dataset) -> xr.Dataset:
    half = data.sizes["station"] // 2
    east = data.isel(station=slice(half))
    north = data.isel(station=slice(half, None))
    twice = [name for name, v in data.data_vars.items() if "station" in v.dims and name != "weight"]
    both = {name: xr.Variable.concat([east[name].variable, north[name].variable], "component") for name in twice}
    both = {name: variable.transpose(..., "component", "station") for name, variable in both.items()}
    return east.assign(both).assign_coords(component=["u", "v"])


def _with_defaults(data: xr.Dataset) -> xr.Dataset:
    status = data["status"].variable
    if "repeated" not in data:
        data["repeated"] = xr.zeros_like(data["rejected"]).assign_attrs(long_name="report repeats another")
        data["n_repeated"] = xr.zeros_like(data["n_used"]).assign_attrs(long_name="number of repeated reports")
        data["number"] = xr.Variable(status.dims, np.arange(status.size).reshape(status.shape))
    used = data["fitted"].variable.notnull() & ~data["rejected"].variable & ~data["repeated"].variable
    data["used"] = xr.Variable(used.dims, used.data, {"long_name": "report was used"})
    return data.rename({"surprise": "leave_one_out_residual"} if "surprise" in data else {})


def _check(data: xr.Dataset) -> None:
    """These formats have no checksum, but a cut or a join shows in the counts and the numbers of the slices."""
    counts = data["observed"].count(set(data["observed"].dims) - set(data["n_reports"].dims))
    if (counts != data["n_reports"]).any():
        raise ValueError("some of its stations are gone")
    if data["number"].ndim:
        labels = data["number"].to_series().reset_index().drop_duplicates()
        if labels.iloc[:, -1].duplicated().any() and all(dim in data.coords for dim in data["number"].dims):
            raise ValueError("it was joined from several fits, and has the smoothing of only one")


def _method(recipe: Recipe) -> Method:
    given: Any = {field.name: recipe[field.name] for field in fields(Method) if field.name in recipe}
    return Method(**given | {"smoothing": recipe["smoothing"] and Smoothing.from_json(recipe["smoothing"])})


def _part(data: xr.Dataset, prefix: str) -> xr.Dataset:
    """The variables with this prefix, without it."""
    variables = {}
    for name, variable in data.variables.items():
        if str(name).startswith(prefix):
            dims = [str(dim).removeprefix(prefix) for dim in variable.dims]
            variables[str(name).removeprefix(prefix)] = xr.Variable(
                dims, variable.to_base_variable().data, variable.attrs
            )
    return xr.Dataset(variables)


def _surface(data: xr.Dataset, recipe: Recipe, noise: StationNoise, *, is_drawn: bool) -> Term:
    arrays = {name: data.variables[name] for name in (*FIELD_ARRAYS, "waves", "wave_vectors") if name in data}
    covariates = {name: data.variables[f"covariate_{i}"] for i, name in enumerate(recipe["covariates"])}
    lat, lon, used, exact, status = (data.variables[name] for name in ("lat", "lon", "used", "exact", "status"))
    number = data.variables["number"].set_dims(dict(status.sizes))
    kind = WindSurface if recipe.get("wind") else Surface
    surface = kind(_method(recipe), arrays, Stations(lat, lon, used, exact, covariates), noise, number)
    return Draw(surface) if is_drawn else surface


def _is_polynomial(recipe: Recipe) -> bool:
    """Whether a step left nothing but coefficients."""
    steps = [step for step in recipe["derived"] if step not in ("member", "increment") and " fixed at " not in step]
    return bool(steps) and not recipe.get("wind")


def _terms(data: xr.Dataset, recipe: Recipe, link: Link) -> tuple[Term, ...]:
    if _is_polynomial(recipe):
        return (Polynomial(data.variables["coefficients"]),)
    is_drawn = "member" in recipe["derived"]
    terms = list[Term]()
    if recipe.get("background"):
        grid = _part(data, "background_")
        cells = data.variables["background"]
        cells = xr.Variable([str(dim).removeprefix("background_") for dim in cells.dims], cells.data, cells.attrs)
        is_static = not set(cells.dims) & set(data["status"].dims)
        terms.append(Background(cells, grid.set_coords(list(grid.data_vars)), link, repeats_yearly=is_static))
    if not recipe.get("normal"):
        noise = StationNoise(data.variables["noise_std"], data.variables["weight"])
        return (*terms, _surface(data, recipe, noise, is_drawn=is_drawn))

    history = _part(data, "history_").assign_attrs(recipe["history"])
    history = history.set_coords(
        [name for name in ("lat", "lon", "elevation", "day_of_year", "hour") if name in history]
    )
    history = history.assign_coords({dim: data[dim].variable for dim in data["status"].dims if dim in history.dims})
    by_season = data[["season_weights", "season_normals"]].rename(normal_season="season").variables
    of_normals = _with_defaults(_part(data, "normal_"))
    noise = StationNoise(of_normals.variables["noise_std"], of_normals.variables["weight"])
    inner = _surface(of_normals, recipe["normal"], noise, is_drawn=is_drawn)
    weights = by_season["season_weights"]
    terms.append(Normals(inner, weights, by_season["season_normals"], history, recipe["borrowed_history"]))

    # The stored weights are the user's over each station's noise factor.
    rows = history.indexes["station"].get_indexer_for(data.indexes["station"])[: data.sizes["station"]]
    factor = history["noise_factor"].variable.isel(station=rows).where(xr.Variable("station", rows >= 0), 1)
    noise = StationNoise(data.variables["spread"], data.variables["weight"] * factor, factor)
    inner = _surface(data, recipe, noise, is_drawn=is_drawn)
    return (*terms, Scaled(inner, weights, history.variables["log_scale"]))


def _filled(data: xr.Dataset, term: Term, link: Link) -> xr.DataArray:
    """Format 1 had none, and it is worked out when it is asked for."""
    estimates = link.median(term.at_sites()) if isinstance(term, Surface) else None
    kept = data["observed"].variable.where(data["used"].variable)
    if estimates is not None:
        kept = estimates.where(~data["used"].variable, kept).lazy(data["status"].variable)
    return xr.DataArray(kept.data, dims=kept.dims, attrs={"long_name": "the report, or else its best estimate"})


def _with_steps(fit: Fit, recipe: Recipe) -> Field:
    field: Field = Fitted(fit)
    if _is_polynomial(recipe):
        return Described(field, "; ".join(recipe["derived"]))
    if "increment" in recipe["derived"]:  # the stored names are those of the increment
        attrs = {"long_name": fit.quantity.long_name.removesuffix(" minus background")}
        field = Fitted(replace(fit, quantity=fit.quantity.changed(**attrs)))
    for step in recipe["derived"]:
        if step in ("member", "increment"):
            field = Members(field) if step == "member" else Increment(field)
        else:
            field = scalar_of(field, recipe["shown"]) if recipe.get("wind") else FixedCovariates(field, recipe["fixed"])
    return field
