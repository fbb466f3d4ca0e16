"""`cross_validate`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.core.network import Network
from geosph.core.nodes import fibonacci_nodes
from geosph.core.solvers.withholding import leave_one_out, withhold_folds
from geosph.core.sphere import EARTH_RADIUS_KM, Array, one_per_place, unit_vectors
from geosph.errors import GeosphError, listing, warn_unused
from geosph.fitting.choosing import spread_slices
from geosph.fitting.fit import fit
from geosph.reconstruction.evaluation import over_slices, slice_networks, station_inputs
from geosph.transformations import forward, inverse

METHODS = ("leave-one-out", "folds", "blocks")
_SCORES = {
    "bias": "mean of predicted minus observed",
    "mae": "mean absolute error",
    "rmse": "root mean square error",
    "coverage": "share of reports inside the 95% interval",
}


def cross_validate(
    obs: xr.Dataset,
    variable: str,
    *,
    method: Literal["leave-one-out", "folds", "blocks"] = "leave-one-out",
    folds: int = 5,
    block_km: float = 1000.0,
    seed: int = 0,
    max_slices: int | None = 12,
    **options: Any,
) -> xr.Dataset:
    """How well `fit(obs, variable, **options)` predicts reports that it has not seen.

    The penalty is tuned, and gross errors are rejected, once on all the data. Exact stations are never
    withheld, so the same reports are scored with and without them.

    Parameters
    ----------
    method
        Withhold one station at a time, random folds of stations, or random folds of areas `block_km`
        across. Blocks show the error far from stations, which the other two hardly see.
    max_slices
        Score this many slices, spread along the first dimension. None scores them all.

    Returns
    -------
    Dataset
        `bias`, `mae`, `rmse`, `coverage` (of the 95% interval), `count`, `n_rejected` and each report's
        `error`. With exact stations, also `mae_without_exact`, `rmse_without_exact` and `exact_cost`,
        the relative rise in RMSE that they cause.
    """
    if method not in METHODS:
        raise GeosphError(f"method must be one of {listing(METHODS)}, not {method!r}.")
    if folds < 2 or not 20 <= block_km <= 10_000 or (max_slices is not None and max_slices < 1):
        raise GeosphError("Give at least 2 folds, a block_km from 20 to 10,000, and a max_slices of at least 1.")
    changed = {"folds": folds != 5, "block_km": block_km != 1000, "seed": seed != 0}
    ignored = {"leave-one-out": changed, "folds": ["block_km"], "blocks": []}[method]
    warn_unused([name for name in ignored if changed[name]], f"the method is {method!r}")
    fitted = fit(obs, variable, **options)
    if fitted.sizes and max_slices:
        (dim, size), *others = fitted.sizes.items()
        wanted = max(1, max_slices // int(np.prod([length for _, length in others])))
        fitted = fitted.isel({dim: np.sort(spread_slices(size, wanted))})
    data, model = fitted._data, fitted._model
    solver = replace(model.method, reject=False)

    def withhold(network: Network, values: Array, exact: Array, fold: Array) -> tuple[Array, Array]:
        if method == "leave-one-out":
            return leave_one_out(solver, network, values, exact)
        return withhold_folds(solver, network, values, exact, fold)

    def predict(observed: Array, noise: Array, *stations: Array) -> Array:
        """Per report: the error, whether it is inside the interval, and the error with no station exact."""
        result = np.full((len(observed), 3, observed.shape[1]), np.nan)
        for i, (network, exact, used) in enumerate(slice_networks(model, stations)):
            if exact.all():
                continue
            values = forward(observed[i, used].astype(float), model.transform)
            fold = np.where(exact, -1, _folds(network, folds, block_km if method == "blocks" else None, seed))
            distinct = one_per_place(network.lat, network.lon, exact)
            error, variance = withhold(network, values, distinct, fold)
            free = withhold(network, values, np.zeros_like(exact), fold)[0] if exact.any() else error
            inside = np.abs(error) <= 1.96 * noise[i] * np.sqrt(variance)
            misses = inverse(values + np.array([error, free]), model.transform) - observed[i, used]
            result[i][:, used] = np.where(exact | np.isnan(error), np.nan, [misses[0], inside, misses[1]])
        return result

    inputs = [data["observed"].variable, data["noise_std"].variable, *station_inputs(data, model)]
    lazy = over_slices(predict, data, inputs, {"part": 3, "station": data.sizes["station"]}, slices_at_once=1)
    done = xr.Dataset({"parts": lazy, "n_rejected": data["n_rejected"].sum()}, data["fitted"].coords).compute()
    error, inside, free = (done["parts"].isel(part=k) for k in range(3))
    if not error.count():
        raise GeosphError(
            "No withheld report could be predicted. Use more folds, smaller blocks, or fewer exact stations."
        )

    scores = {
        "bias": error.mean(),
        "mae": abs(error).mean(),
        "rmse": (error**2).mean() ** 0.5,
        "coverage": inside.mean(),
    }
    result = xr.Dataset(attrs={"variable": variable, "method": method, "degree": fitted.degree})
    for name, score in scores.items():
        result[name] = ((), float(score), {"long_name": _SCORES[name], **({} if name == "coverage" else model.units)})
    result["count"], result["n_rejected"] = int(error.count()), int(done["n_rejected"])
    if model.exact_ids:
        result["mae_without_exact"] = ((), float(abs(free).mean()), model.units)
        result["rmse_without_exact"] = ((), float((free**2).mean() ** 0.5), model.units)
        result["exact_cost"] = ((), (result["rmse"] / result["rmse_without_exact"]).item() - 1)
    return result.assign(error=error.assign_attrs(long_name="predicted minus observed", **model.units))


def _folds(network: Network, count: int, block_km: float | None, seed: int) -> Array:
    """A fold for each station, dealt out by station or by area."""
    group = np.arange(len(network))
    if block_km is not None:
        centres = unit_vectors(*fibonacci_nodes(max(2, round(4 * np.pi * (EARTH_RADIUS_KM / block_km) ** 2))))
        group = np.unique(KDTree(centres).query(unit_vectors(network.lat, network.lon))[1], return_inverse=True)[1]
    return np.random.default_rng(seed).permutation(group.max() + 1)[group] % count
