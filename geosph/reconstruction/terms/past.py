"""The anomalies of an earlier record, fitted again from the yearly means that its history keeps."""

import json
from functools import partial

import numpy as np
import xarray as xr

from geosph.core.covariance.prior import Smoothing
from geosph.core.solvers.method import Method
from geosph.reconstruction.formulas import Formula, by_slices, contract
from geosph.reconstruction.terms import synthesis
from geosph.reconstruction.terms.term import Query


def past_anomalies(history: xr.Dataset, weights: xr.Variable, query: Query) -> Formula:
    """Standardised, for the seasons of the slices in each of `query.years`, along `_year`. NaN where none is known."""
    assert query.years
    seasons = np.flatnonzero(weights.values.reshape(-1, weights.sizes["season"]).any(axis=0))
    history = history.sel(year=slice(*query.years)).isel(season=seasons)
    smoothing = Smoothing.from_json(json.loads(history.attrs["smoothing"]))
    method = Method(smoothing.degree or 0, smoothing, in_stations=True, wind="component" in history.dims)
    lasting, covariates = json.loads(history.attrs["covariates"])

    reports = (history.variables["yearly_anomaly"] / history.variables["scale"]).astype(float)
    reports = xr.Variable(("_year", *reports.dims[1:]), reports.data)
    weight = history.attrs["usual_weight"] / history.variables["noise_factor"].isel(component=0, missing_dims="ignore")
    inputs: dict[str, Formula | xr.Variable] = {"reports": reports, "weight": weight}
    inputs |= {name: history.variables[name] for name in ("lat", "lon")}
    for k, name in enumerate(covariates):
        inputs[f"covariate_{k}"] = history.variables[f"covariate_{lasting.index(name)}"]
        inputs[f"wanted_{k}"] = query.covariates[name]

    slices = reports.isel(station=0, component=0, missing_dims="ignore")
    sizes = ({"component": 2} if method.wind else {}) | query.target.sizes
    work = partial(synthesis.refitted, synthesis.Recipe(method, tuple(covariates)), query.target)
    by_season = Formula.of(by_slices(work, slices, inputs, sizes).lazy(slices))
    weights = weights.isel(season=seasons)
    is_known = contract(abs(weights), np.isnan(by_season), "season") == 0
    return contract(weights, by_season.where(np.isfinite(by_season), 0), "season").where(is_known)
