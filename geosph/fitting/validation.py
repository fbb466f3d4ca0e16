"""`cross_validate`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.conventions.seasons import Clock
from geosph.core.network import Network
from geosph.core.nodes import fibonacci_nodes
from geosph.core.screening.twins import first_of_twins, twin_distance
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.core.solvers.withholding import leave_one_out, withhold_folds
from geosph.core.sphere import EARTH_RADIUS_KM, Array, one_per_place, unit_vectors
from geosph.errors import GeosphError, listing, warn_unused
from geosph.fitting.block import Block
from geosph.fitting.history.record import checked_seasons
from geosph.fitting.options import Options
from geosph.fitting.preparing import Prepared, prepare
from geosph.fitting.series import Series
from geosph.fitting.spacetime.choosing import Timed
from geosph.fitting.spacetime.running import fit_in_time
from geosph.fitting.spacetime.timing import has_platforms, platforms_in
from geosph.fitting.spacetime.validation import withhold
from geosph.fitting.wind import WindNames, prepare_wind
from geosph.parallel import blas_threads
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.fitted import Fitted

# At most this share of a record is kept from any one history.
_KEPT_FROM_HISTORY = 0.2
METHODS = ("leave-one-out", "folds", "blocks", "platforms")
_SCORES = {
    "bias": "mean of predicted minus observed",
    "mae": "mean absolute error",
    "rmse": "root mean square error",
    "coverage": "share of reports inside the 95% interval",
}


def cross_validate(
    obs: xr.Dataset,
    variable: str | None = None,
    *,
    method: Literal["leave-one-out", "folds", "blocks", "platforms"] = "leave-one-out",
    folds: int = 5,
    block_km: float = 1000.0,
    seed: int = 0,
    max_slices: int | None = 12,
    **options: Any,
) -> xr.Dataset:
    """How well `fit(obs, variable, **options)` predicts reports that it has not seen.

    With no variable, and `u` and `v` or `speed` and `direction` among the options, it scores `fit_wind`. A station's
    two components are then withheld together, and each counts as a report.

    The penalty is tuned, and gross errors are rejected, once on all the data. Exact stations are never
    withheld, so the same reports are scored with and without them. With `history=True`, the history is learned without
    the slices that are scored, and a report is predicted as its station's normal plus the others' anomaly.

    Parameters
    ----------
    obs : Dataset
        The reports, as for `fit`.
    variable : str, optional
        The variable to score. Leave it out for a wind.
    method : {"leave-one-out", "folds", "blocks", "platforms"}
        Withhold one station at a time, random folds of stations, or random folds of areas `block_km` across. Blocks
        show the error far from stations, which the other two hardly see. With a `time_scale`, the first two leave a
        platform's reports at other times in, which flatters the score. "platforms" withholds whole platforms, and
        "blocks" whole areas, at all times.
    folds : int
        The number of groups that are withheld in turn, by every method but "leave-one-out".
    block_km : float
        The width of the areas that "blocks" withholds.
    seed : int
        For the random division into folds.
    max_slices : int or None
        Score this many slices, spread along the first dimension. None scores them all.
    **options
        Those of `fit` or `fit_wind`.

    Returns
    -------
    Dataset
        `bias`, `mae`, `rmse`, `coverage` (of the 95% interval), `count`, `n_rejected` and each report's
        `error` and whether it lies `inside` the interval. With exact stations, also `mae_without_exact`,
        `rmse_without_exact` and `exact_cost`, the relative rise in RMSE that they cause.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> scores = geosph.cross_validate(sondes, "z500")
    >>> round(float(scores["coverage"]), 1)
    0.9
    """
    if method not in METHODS:
        raise GeosphError(f"method must be one of {listing(METHODS)}, not {method!r}.")
    if folds < 2 or not 20 <= block_km <= 10_000 or (max_slices is not None and max_slices < 1):
        raise GeosphError("Give at least 2 folds, a block_km from 20 to 10,000, and a max_slices of at least 1.")
    changed = {"folds": folds != 5, "block_km": block_km != 1000, "seed": seed != 0}
    ignored = {"leave-one-out": changed, "folds": ["block_km"], "blocks": [], "platforms": ["block_km"]}[method]
    warn_unused([name for name in ignored if changed[name]], f"the method is {method!r}")
    wind = WindNames(**{name: options.pop(name) for name in vars(WindNames()) if name in options})
    if variable is not None and wind != WindNames():
        raise GeosphError("Give either a variable, or a wind's u= and v= or speed= and direction=.")
    given = Options(**options)
    prepared = prepare_wind(obs, wind, given) if variable is None else prepare(obs, variable, given)
    return score(prepared, Scheme(method, folds, block_km, seed), max_slices)


@dataclass(frozen=True)
class Scheme:
    method: str
    folds: int
    block_km: float
    seed: int

    def withhold(
        self, method: Method, network: Network, values: Array, exact: Array, stay: Array
    ) -> tuple[Array, Array]:
        """The error and its variance at each station but those that `stay`."""
        if self.method == "leave-one-out":
            return leave_one_out(method, network, values, exact)
        stations = network if network.north is None else network[network.north]
        fold = _folds(stations, self.folds, self.block_km if self.method == "blocks" else None, self.seed)
        fold = np.resize(fold, len(network))
        return withhold_folds(method, network, values, exact, np.where(stay, -1, fold))


def _times_to_score(series: Series, max_slices: int | None) -> Array:
    size = series.shape[0]
    return np.sort(spread_slices(size, max(1, max_slices * size // series.count) if max_slices else size))


def _fits_to_score(prepared: Prepared, max_slices: int | None) -> Iterator[tuple[Fit, Series, xr.Variable]]:
    """A history is learned without the slices that are scored with it, in several rounds if they are many."""
    observed = prepared.series.observed
    if not prepared.series.dims:
        yield prepared.fit_with(prepared.learn_history())
        return
    dim, size = observed.dims[0], observed.shape[0]
    scored = _times_to_score(prepared.series, max_slices)
    if prepared.options.history is not True:
        fit, series, noise = prepared.fit_with(prepared.learn_history())
        yield fit.isel({dim: scored}), series.isel({dim: scored}), noise.isel({dim: scored})
        return
    checked_seasons(prepared.series, 2)
    clock, rounds = Clock.of(observed[dim]), int(np.ceil(len(scored) / size / _KEPT_FROM_HISTORY))
    by_season = scored[np.lexsort((clock.hours[scored], clock.months[scored]))]
    for own in (np.sort(by_season[i::rounds]) for i in range(rounds)):
        history = prepared.isel({dim: np.delete(np.arange(size), own)}).learn_history(fewest=1)
        yield prepared.isel({dim: own}).fit_with(history)


def _predict(block: Block, rejected: Array, noise: float, method: Method, scheme: Scheme) -> Array:
    """For each report of one slice: its error, whether that is inside the interval, and its error with none exact.

    One station stands for each place, since a twin would give the other away.
    """
    result, which = np.full((3, block.values.shape[1]), np.nan), np.flatnonzero(block.used[0] & ~rejected)
    if not len(which) or np.isnan(noise):
        return result
    points = block.network(0, which).keys
    order = np.argsort(~block.exact[0, which], kind="stable")
    which = np.sort(
        which[order][first_of_twins(points[order], twin_distance(points[:, :3])) | block.exact[0, which][order]]
    )
    network, values, exact = block.network(0, which), block.data[0, which], block.exact[0, which]
    if exact.all():
        return result
    with blas_threads(alone=False):
        error, variance = scheme.withhold(method, network, values, one_per_place(network.keys, exact), exact)
        free = scheme.withhold(method, network, values, np.zeros_like(exact), exact)[0] if exact.any() else error
    result[0, which], result[2, which] = values + error, values + free
    result[1, which] = np.abs(error) <= 1.96 * noise * np.sqrt(variance)
    result[::2] = block.restored(result[::2]) - block.values
    result[:, which[exact | np.isnan(error)]] = np.nan
    return result


def _errors(fit: Fit, series: Series, noise_level: xr.Variable, scheme: Scheme) -> xr.Dataset:
    data, method, noise = fit.reports, replace(fit.method, reject=False), noise_level.data.reshape(-1)
    rejected = data["rejected"].data.reshape(len(noise), -1)
    tasks = [
        dask.delayed(_predict)(series.take(np.array([i])), rejected[i], noise[i], method, scheme)
        for i in range(len(noise))
    ]
    parts, count = dask.compute(tasks, data["n_rejected"].data)
    return _as_dataset(data, parts, count)


def _as_dataset(data: xr.Dataset, parts: Any, count: Array) -> xr.Dataset:
    parts = np.moveaxis(parts, 1, 0).reshape(3, *data["rejected"].shape)
    variables = {
        name: (data["rejected"].dims, part) for name, part in zip(("error", "inside", "free"), parts, strict=True)
    }
    return xr.Dataset(variables | {"n_rejected": (data["status"].dims, count)}, data["rejected"].coords)


def _predict_in_time(series: Series, number: int, timed: Timed, scheme: Scheme) -> Array:
    """As `_predict`, for the slice with this flat number."""
    time, level = divmod(number, levels := series.count // series.shape[0])
    run = np.arange(max(time - timed.settings.lags, 0), min(time + timed.settings.lags + 1, series.shape[0]))
    block, centre, platforms = series.take(run * levels + level), time - run[0], platforms_in(series, run)

    def dealing(network: Network, site: Array) -> Array:
        if scheme.method == "blocks":
            return _folds(network, scheme.folds, scheme.block_km, scheme.seed)[site]
        folds = (np.random.default_rng(scheme.seed).permutation(platforms.max() + 1) % scheme.folds)[platforms]
        return folds if scheme.method == "platforms" else np.where(run[:, None] == time, folds, -1)

    with blas_threads(alone=False):
        error, variance = withhold(
            block, timed.times[run], centre, timed, None if scheme.method == "leave-one-out" else dealing
        )
    missed = block.restored(block.data + error)[centre] - block.values[centre]
    return np.array([missed, np.where(np.isnan(error), np.nan, np.abs(error) <= 1.96 * np.sqrt(variance)), missed])


def _errors_in_time(prepared: Prepared, scheme: Scheme, max_slices: int | None) -> tuple[Fit, xr.Dataset]:
    """A slice needs those around it, so here a history is learned from all of them."""
    series = prepared.series
    if scheme.method == "platforms" and series.in_memory and not has_platforms(series):
        raise GeosphError(
            "No platform reports twice, so there are no ids to withhold them by. Read the reports with their ids "
            "(station_id=), or use method='blocks'."
        )
    applied, series, timed = prepared.in_time(prepared.learn_history(), on_trial=False)
    scored = _times_to_score(series, max_slices)
    fit = prepared.joined(*fit_in_time(series, timed), timed.settings.method, applied).isel({series.dims[0]: scored})
    numbers = np.arange(series.count).reshape(series.shape)[scored].ravel()
    parts = [_predict_in_time(series, int(number), timed, scheme) for number in numbers]
    return replace(fit, exact_ids=()), _as_dataset(fit.reports, parts, fit.reports["n_rejected"].values)


def score(prepared: Prepared, scheme: Scheme, max_slices: int | None) -> xr.Dataset:
    rounds = []
    if prepared.options.time_scale is not None:
        fit, errors = _errors_in_time(prepared, scheme, max_slices)
        rounds.append(errors)
    else:
        for fit, series, noise_level in _fits_to_score(prepared, max_slices):
            rounds.append(_errors(fit, series, noise_level, scheme))
    dim, units = prepared.series.observed.dims[0], fit.quantity.units_attr
    done = rounds[0] if len(rounds) == 1 else xr.concat(rounds, dim, coords="minimal", compat="override").sortby(dim)
    error, inside, free = done["error"], done["inside"], done["free"]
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
    result = xr.Dataset(attrs={"variable": fit.quantity.name, "method": scheme.method, "degree": Fitted(fit).degree})
    for name, value in scores.items():
        result[name] = ((), float(value), {"long_name": _SCORES[name], **({} if name == "coverage" else units)})
    result["count"], result["n_rejected"] = int(error.count()), int(done["n_rejected"].sum())
    if fit.exact_ids:
        result["mae_without_exact"] = ((), float(abs(free).mean()), units)
        result["rmse_without_exact"] = ((), float((free**2).mean() ** 0.5), units)
        result["exact_cost"] = ((), (result["rmse"] / result["rmse_without_exact"]).item() - 1)
    inside = inside.assign_attrs(long_name="report lies inside the 95% interval")
    return result.assign(inside=inside, error=error.assign_attrs(long_name="predicted minus observed", **units))


def _folds(network: Network, count: int, block_km: float | None, seed: int) -> Array:
    """A fold for each station, dealt out by station or by area."""
    group = np.arange(len(network))
    if block_km is not None:
        centres = unit_vectors(*fibonacci_nodes(max(2, round(4 * np.pi * (EARTH_RADIUS_KM / block_km) ** 2))))
        group = np.unique(KDTree(centres).query(unit_vectors(network.lat, network.lon))[1], return_inverse=True)[1]
    return np.random.default_rng(seed).permutation(group.max() + 1)[group] % count
