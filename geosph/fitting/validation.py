"""`cross_validate`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr

from geosph.conventions.seasons import Clock
from geosph.core.calibration import FIFTHS, coverage_by_fifth
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, warn_unused
from geosph.fitting.history.record import checked_seasons
from geosph.fitting.history.stage import NormalsStage
from geosph.fitting.model import STAGES, Chain, Model, learn
from geosph.fitting.options import Options
from geosph.fitting.preparing import prepare
from geosph.fitting.series import Series
from geosph.fitting.spacetime.timing import has_platforms
from geosph.fitting.tasks import share
from geosph.fitting.wind import WindNames, prepare_wind
from geosph.fitting.withholding import Scheme, SliceTrial
from geosph.parallel import cores
from geosph.quantity import Quantity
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

    The model is learned once, from all stations, and is then applied to fewer, just as `fit` applies it. Reports that
    the whole fit rejects are not scored. Exact stations are never withheld, so the same reports are scored with and
    without them. With `history=True`, the model is learned without the slices that are scored, and a report is
    predicted as its station's normal plus the others' anomaly.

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
        `error` and whether it lies `inside` the interval. `coverage_by_fifth` goes from the calmest fifth of the places
        to the roughest. With `networks`, each score also comes as `rmse_by_network` and so on, for reports less their
        offsets. With exact stations, also `mae_without_exact`, `rmse_without_exact` and `exact_cost`, the
        relative rise in RMSE that they cause.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> scores = geosph.cross_validate(sondes, "z500")
    >>> 0.93 < float(scores["coverage"]) < 0.97
    True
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
    if variable is None:
        series = prepare_wind(obs, wind, given)
    else:
        series, given = prepare(obs, variable, given)
    if method == "platforms" and given.time_scale is not None and series.in_memory and not has_platforms(series):
        raise GeosphError(
            "No platform reports twice, so there are no ids to withhold them by. Read the reports with their ids "
            "(station_id=), or use method='blocks'."
        )
    scheme = Scheme(method, folds, block_km, seed)
    rounds = [_errors(*round_, scheme) for round_ in _rounds(series, given, max_slices)]
    errors = rounds[0]
    if len(rounds) > 1:
        errors = xr.concat(rounds, series.dims[0], coords="minimal", compat="override").sortby(series.dims[0])
    # The closed form of a time scale's leave-one-out does not know of exact stations.
    shows_exact_cost = bool(series.exact_ids) and not (given.time_scale is not None and method == "leave-one-out")
    return _summary(errors, Quantity.of(series.observed), method, shows_exact_cost)


def _rounds(
    series: Series, options: Options, max_slices: int | None
) -> Iterator[tuple[Model, Series, dict[Any, Array]]]:
    """Models, each with the reports that it is applied to, and the selection of those that is scored.

    A history is learned without the slices that are scored with it, in several rounds if they are many. That is not so
    with a time scale, where a slice needs those around it.
    """
    if not series.dims:
        yield learn(series, options), series, {}
        return
    dim = series.dims[0]
    size = series.shape[0]
    scored = np.sort(spread_slices(size, max(1, max_slices * size // series.count) if max_slices else size))
    if options.history is not True or options.time_scale is not None:
        yield learn(series, options), series, {dim: scored}
        return
    checked_seasons(series, options.fewest_cycles)
    of_whole_record = Chain(series).learning(STAGES[: STAGES.index(NormalsStage)], options).stages
    clock = Clock.of(series.times)
    by_season = scored[np.lexsort((clock.hours[scored], clock.months[scored]))]
    count = int(np.ceil(len(scored) / size / _KEPT_FROM_HISTORY))
    for i in range(count):
        times = np.sort(by_season[i::count])
        others = series.isel({dim: np.delete(np.arange(size), times)})
        yield learn(others, replace(options, fewest_cycles=1), of_whole_record), series.isel({dim: times}), {}


def _errors(model: Model, series: Series, scored: dict[Any, Array], scheme: Scheme) -> xr.Dataset:
    chain = model.chain(series)
    plan = model.plan(chain.series)
    fit = model.fit_by(plan, chain)
    numbers = xr.Variable(series.dims, np.arange(series.count).reshape(series.shape)).isel(scored).values.ravel()
    plan = share(plan)
    found = []
    for some in np.array_split(numbers, -(-len(numbers) // (8 * cores()))):  # only so many are in memory at once
        trials = [SliceTrial.of(chain.series, plan, scheme, int(number)) for number in some]
        found += dask.compute(*(dask.delayed(trial.scores, pure=False)() for trial in trials))

    scores, rejected = zip(*found, strict=True)
    like = fit.reports["rejected"].isel(scored)
    parts = np.moveaxis(np.array(scores), 1, 0).reshape(4, *like.shape)
    errors = xr.Dataset(coords=like.coords, attrs={"degree": Fitted(fit).degree})
    for name, part in zip(("error", "inside", "if_none_exact", "fifth"), parts, strict=True):
        errors[name] = like.dims, part
    if labels := series.layout.networks:
        networks = xr.Variable(series.observed.dims, np.broadcast_to(series.arrays["network"], series.observed.shape))
        errors["network_number"] = networks.isel(scored)
        errors.attrs["networks"] = labels.names
    errors["n_rejected"] = series.dims, np.reshape(rejected, like.shape[: len(series.dims)])
    return errors


def _scores(errors: xr.Dataset) -> dict[str, float]:
    error = errors["error"]
    means = {"bias": error, "mae": abs(error), "rmse": error**2, "coverage": errors["inside"]}
    scores = {name: float(values.mean()) if error.count() else np.nan for name, values in means.items()}
    return scores | {"rmse": scores["rmse"] ** 0.5}


def _attrs(name: str, units: dict[str, str]) -> dict[str, str]:
    return {"long_name": _SCORES[name], **({} if name == "coverage" else units)}


def _by_network(errors: xr.Dataset, units: dict[str, str]) -> xr.Dataset:
    labels = errors.attrs["networks"]
    parts = [errors[["error", "inside"]].where(errors["network_number"] == k) for k in range(len(labels))]
    scores = [_scores(part) for part in parts]
    result = xr.Dataset(coords={"network": list(labels)})
    for name in _SCORES:
        result[f"{name}_by_network"] = "network", [of_network[name] for of_network in scores], _attrs(name, units)
    return result.assign(count_by_network=("network", [int(part["error"].count()) for part in parts]))


def _summary(errors: xr.Dataset, quantity: Quantity, method: str, shows_exact_cost: bool) -> xr.Dataset:
    error = errors["error"]
    units = quantity.units_attr
    if not error.count():
        raise GeosphError(
            "No withheld report could be predicted. Use more folds, smaller blocks, or fewer exact stations."
        )
    result = xr.Dataset(attrs={"variable": quantity.name, "method": method, "degree": errors.attrs["degree"]})
    for name, value in _scores(errors).items():
        result[name] = (), value, _attrs(name, units)
    by_fifth = coverage_by_fifth(errors["inside"].values, errors["fifth"].values)
    result["coverage_by_fifth"] = "fifth", by_fifth, {"long_name": _SCORES["coverage"]}
    result.coords["fifth"] = "fifth", np.arange(FIFTHS) + 1, {"long_name": "fifth of the places, from calm to rough"}
    if "network_number" in errors:
        result.update(_by_network(errors, units))
    result["count"] = int(error.count())
    result["n_rejected"] = int(errors["n_rejected"].sum())
    if shows_exact_cost:
        result["mae_without_exact"] = ((), float(abs(errors["if_none_exact"]).mean()), units)
        result["rmse_without_exact"] = ((), float((errors["if_none_exact"] ** 2).mean() ** 0.5), units)
        result["exact_cost"] = ((), (result["rmse"] / result["rmse_without_exact"]).item() - 1)
    return result.assign(
        inside=errors["inside"].assign_attrs(long_name="report lies inside the 95% interval"),
        error=error.assign_attrs(long_name="predicted minus observed", **units),
    )
