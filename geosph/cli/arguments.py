"""From the options of a command to the arguments of the package."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

import geosph
from geosph.cli.console import progress
from geosph.cli.options import Keywords
from geosph.cli.selection import only_variable, selected
from geosph.errors import GeosphError, warn_unused
from geosph.fitting.wind import refuse_breaks, refuse_sample
from geosph.observations.station_lists import for_a_list
from geosph.reconstruction.saving.storage import is_fit

_STANDING = ("percentiles", "spi")


def reading_options(reading: Keywords) -> Keywords:
    """The keywords of `open_observations`. With options of its own, the list of stations is read now."""
    of_list = {key.removeprefix("stations_"): value for key, value in reading.items() if key.startswith("stations_")}
    keywords = {key.removeprefix("input_"): value for key, value in reading.items() if not key.startswith("stations_")}
    if of_list:
        keywords["stations"] = _station_list(keywords.get("stations"), of_list)
    return keywords


def observations(sources: Sequence[str], reading: Keywords, select: Sequence[str]) -> xr.Dataset:
    with progress("Reading"):
        obs = geosph.open_observations(sources, **reading_options(reading))
    return obs.isel(selected(obs, select))


def _station_list(path: Path | None, keywords: Keywords) -> Any:
    if path is None:
        raise GeosphError(f"--stations-{next(iter(keywords)).replace('_', '-')} needs a list: give --stations.")
    try:
        return geosph.open_stations(path, **keywords)
    except GeosphError as error:
        raise GeosphError(for_a_list(str(error))) from None


def exact_option(exact: Path | None = None, fekete: int | None = None, antipodal: bool = False) -> Any:
    if antipodal and (exact or fekete is not None):
        raise GeosphError("--antipodal chooses the whole exact set, so it cannot go with --exact or --fekete.")
    if fekete is None:
        return geosph.Antipodal() if antipodal else exact
    return geosph.Fekete(fekete, include=exact or ())


def is_wind(fitting: Keywords) -> bool:
    return any(name in fitting for name in ("u", "v", "speed", "direction"))


def fit_options(obs: xr.Dataset, variable: str | list[str] | None, exact: Keywords, fitting: Keywords) -> Keywords:
    """The keywords of `fit`, or of `fit_wind`, and of `cross_validate`."""
    options = fitting | {"exact": exact_option(**exact)}
    if is_wind(fitting):
        if given := [name for name in ("transform", "bounds") if name in fitting] + ["variable"] * bool(variable):
            raise GeosphError(f"A wind takes no --{given[0]}. Leave it out.")
    else:
        options["variable"] = variable if isinstance(variable, list) else only_variable(obs, variable)
    if "history_from" in options:
        if "history" in options:
            raise GeosphError("--history learns a history and --history-from takes one. Give only one of them.")
        options["history"] = geosph.load_reconstruction(options.pop("history_from")).history
    options = _with_networks(options)
    if "errors" in options and options["errors"] not in obs.variables:
        with suppress(ValueError):
            options["errors"] = float(options["errors"])
    if "known_breaks" in options:
        options["breaks"] = options.pop("known_breaks")
    if is_wind(fitting) and options.pop("breaks", False):
        refuse_breaks()
    if is_wind(fitting) and "covariance" in options:
        refuse_sample()
    if options.get("bounds") == "none":
        options["bounds"] = None
    names = [name for item in fitting.get("covariates", ()) for name in ([item] if item in obs else item.split(","))]
    return options | {"covariates": names}


def _with_networks(options: Keywords) -> Keywords:
    others = dict(options)
    name, reference, saved = (others.pop(key, None) for key in ("networks", "reference_network", "networks_from"))
    if saved and (name or reference):
        raise GeosphError("--networks learns the networks and --networks-from takes them. Give only one of them.")
    if saved:
        return others | {"networks": geosph.load_reconstruction(saved).networks}
    if (name is None) != (reference is None):
        raise GeosphError("Give --networks and --reference-network together: the variable, and the label to trust.")
    return others | ({"networks": geosph.Networks(name, reference=reference)} if name else {})


def each_fit(fitted: Any) -> dict[str, Any]:
    """By the name of its variable, or under "" if there is only one."""
    return {name: fitted[name] for name in fitted} if isinstance(fitted, geosph.Reconstructions) else {"": fitted}


def derived(fitted: Any, deriving: Keywords) -> Any:
    """Through the steps that the options ask for, in the order in which `--help` lists them."""
    of_scalars = sorted(
        deriving.keys()
        & {"members", "relative", "standardized", "sum_over", "rolling_sum", *_STANDING, "above", "below"}
    )
    if isinstance(fitted, geosph.Wind) and of_scalars and "quantity" not in deriving:
        raise GeosphError(f"--{of_scalars[0]} needs a scalar. Take one of the wind with --quantity.")
    if "quantity" in deriving:
        if not isinstance(fitted, geosph.Wind):
            raise GeosphError("--quantity is for a wind. Fit one with --u and --v, or --speed and --direction.")
        fitted = getattr(fitted, deriving["quantity"])()
    if "increment" in deriving:
        fitted = fitted.increment()
    if "members" in deriving:
        fitted = fitted.sample(deriving["members"], seed=deriving.get("seed", 0))
    warn_unused(["seed"] * ("seed" in deriving and "members" not in deriving), "no --members are drawn")
    return _in_time(fitted, deriving)


def _resampled(fitted: Any, deriving: Keywords) -> Any:
    """Over periods, and then over a window of those."""
    reduced = fitted
    for method, pattern in (("resample", "{}_over"), ("rolling", "rolling_{}")):
        given = [how for how in ("mean", "sum") if pattern.format(how) in deriving]
        if len(given) > 1:
            flags = (f"--{pattern.format(how)}".replace("_", "-") for how in given)
            raise GeosphError(f"Give only one of {' and '.join(flags)}.")
        for how in given:
            along = {"time": deriving[pattern.format(how)]}
            reduced = getattr(getattr(reduced, method)(along, min_coverage=deriving.get("min_coverage", 1.0)), how)()
    if reduced is fitted:
        warn_unused(["min_coverage"] * ("min_coverage" in deriving), "there is no mean or sum over time")
    return reduced


def _in_time(fitted: Any, deriving: Keywords) -> Any:
    """Periods come before anomalies, so that a percentage or a spread is that of the period's mean or total."""
    kind = {name: name in deriving for name in ("relative", "standardized")}
    for method in (method for method in ("climatology", *_STANDING) if method in deriving):
        others = {"anomalies", "relative", "standardized", "reference", "trend", "climatology", *_STANDING} - {method}
        if clash := sorted(deriving.keys() & others):
            raise GeosphError(f"--{method} cannot go with --{clash[0]}. Make each in a run of its own.")
        return getattr(_resampled(fitted, deriving), method)(deriving.get("baseline"))
    if "reference" in deriving:
        if "baseline" in deriving:
            raise GeosphError("--reference is a climatology already, and takes no --baseline. Give only one of them.")
        fitted = _resampled(fitted.anomalies(_as_climatology(_opened(deriving["reference"])), **kind), deriving)
    elif deriving.keys() & {"anomalies", "relative", "standardized", "baseline"}:
        fitted = _resampled(fitted, deriving).anomalies(deriving.get("baseline"), **kind)
    else:
        fitted = _resampled(fitted, deriving)
    return fitted.trend() if "trend" in deriving else fitted


def _opened(given: Any) -> Any:
    """A saved fit is loaded, and anything else is left to the package."""
    is_saved = isinstance(given, Path) and given.is_file() and is_fit(given)
    return geosph.load_reconstruction(given) if is_saved else given


def _as_climatology(reference: Any) -> Any:
    """A fit that `--save` wrote is a series, and stands for its own climatology."""
    if isinstance(reference, Path):
        return reference
    is_series = all(
        not one._field.steps and max(one.sizes.values(), default=1) > 1 for one in each_fit(reference).values()
    )
    return reference.climatology() if is_series else reference


def probability(fitted: Any, deriving: Keywords) -> Any:
    """The field itself, unless --above or --below asks for its chance of passing a threshold."""
    if "above" in deriving and "below" in deriving:
        raise GeosphError("Give only one of --above and --below.")
    side = next((name for name in ("above", "below") if name in deriving), None)
    return fitted if side is None else fitted.exceedance(_opened(deriving[side]), below=side == "below")
