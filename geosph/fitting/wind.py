"""`fit_wind`: one series with a dimension of two components."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geosph.conventions.sources import source_files
from geosph.conventions.stations import conform
from geosph.conventions.winds import METRES_A_SECOND, WindNames, components, in_metres_a_second, speed_units
from geosph.errors import GeosphError
from geosph.fitting.exact.marking import Exact
from geosph.fitting.fit import fitted_field
from geosph.fitting.instruments.given import with_instruments
from geosph.fitting.instruments.networks import Networks
from geosph.fitting.options import Degree, Options, SmoothingOption, TimeScale
from geosph.fitting.preparing import completed, with_exact_set
from geosph.fitting.series import Series, numeric_variable, set_up
from geosph.reconstruction.wind import Wind
from geosph.transformations import Link


def fit_wind(
    obs: xr.Dataset,
    *,
    u: str | None = None,
    v: str | None = None,
    speed: str | None = None,
    direction: str | None = None,
    exact: Exact | None = None,
    degree: Degree = "auto",
    smoothing: SmoothingOption = "auto",
    weights: str | ArrayLike | None = None,
    outliers: Literal["auto", "keep"] = "auto",
    covariates: Sequence[str] = (),
    history: bool | xr.Dataset = False,
    background: xr.Dataset | None = None,
    time_scale: TimeScale = None,
    errors: str | ArrayLike | None = None,
    networks: Networks | pd.DataFrame | None = None,
) -> Wind:
    """Fit one vector field to each slice of a wind, lazily.

    The wind is v = k × ∇ψ + ∇χ, with a streamfunction ψ and a velocity potential χ, and so is smooth across the poles.

    Parameters
    ----------
    obs : Dataset
        From `open_observations`, or any Dataset with lat and lon along a station dimension.
    u, v : str, optional
        The variables with the eastward and the northward component.
    speed, direction : str, optional
        Or those with the speed, and with the direction from which the wind blows, clockwise from north. A calm is zero
        whatever its direction. A variable wind, such as VRB or 990, is left out.
    exact : list of str, Path, array of bool, Fekete or Antipodal, optional
        The stations at which both components are matched, as for `fit`.
    degree : int or "auto"
        Of ψ and χ. Degree r resolves features down to 20,000/r km.
    smoothing : float, Smoothing or "auto"
        "auto" tunes the penalty, and 0 has none. A positive number is the ratio of noise to field variance. Another
        wind's `smoothing` repeats its choice.
    weights : str or array_like, optional
        A variable's name or an array: inverse noise variances, up to a factor. 0 leaves a report out.
    outliers : {"auto", "keep"}
        "auto" rejects reports that their neighbours contradict, both components together.
    covariates : list of str
        Each adds a change of u and of v for a unit of it, which is the same at all places of a slice.
    history : bool or Dataset
        True learns each station's normals and noise from the whole series. Another wind's `history` is applied instead.
    background : Dataset, optional
        A gridded Dataset with the eastward and the northward wind.
    time_scale : str or timedelta, optional
        "auto", or a duration such as "36h", lets each slice learn from the reports of the slices around it. Use it for
        floats, ships, and stations that report at different hours.
    errors : str, array_like or float, optional
        A variable's name, an array or a number: the standard error that each report states. What they leave out, such
        as how far a site differs from its surroundings, is learned and added.
    networks : Networks or DataFrame, optional
        Gives each network its own noise, and each but the reference an offset, in a pass that is made now. Another
        fit's `networks` are applied to these reports instead.

    Returns
    -------
    Wind
        In metres a second. Knots and other units are converted, and a wind with none is taken to be in m/s.

    Examples
    --------
    >>> import geosph
    >>> obs = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> jet = geosph.fit_wind(obs, speed="speed250", direction="direction250").at(lat=35, lon=140)
    >>> bool(jet["u"] > 50)
    True
    """
    options = Options(
        exact=exact,
        degree=degree,
        smoothing=smoothing,
        weights=weights,
        outliers=outliers,
        covariates=covariates,
        history=history,
        background=background,
        bounds=None,
        time_scale=time_scale,
        errors=errors,
        networks=networks,
    )
    names = WindNames(u, v, speed, direction).found_in(obs)
    field = fitted_field(prepare_wind(obs, names, options), options, **vars(names))
    return Wind(field, source_files(obs, exact, weights, errors, history, background))


def refuse_breaks() -> NoReturn:
    raise GeosphError(
        "A new mast scales and turns a wind, which a step in u or v does not describe. Fit the speed with breaks, and "
        "then the wind from its adjusted reports."
    )


def refuse_sample() -> NoReturn:
    raise GeosphError("A wind's covariance is that of its two potentials, and takes no sample. Fit u and v one by one.")


def prepare_wind(obs: xr.Dataset, names: WindNames, options: Options) -> Series:
    if options.transform or options.bounds not in (None, "auto"):
        raise GeosphError(
            "A wind's components have either sign, so it takes no transform and no bounds. Leave them out."
        )
    if options.has_sample:
        refuse_sample()
    if options.has_breaks:
        refuse_breaks()
    names = names.found_in(obs)
    covariates = options.covariate_names
    obs = conform(obs, [*filter(None, vars(names).values()), *options.named_variables])
    east, north = _components(obs, names)
    if "elevation" not in covariates:
        obs = obs.drop_vars("elevation", errors="ignore")
    eastward = set_up(obs.assign(wind=east), "wind", options.weights, covariates, Link())
    eastward = with_instruments(eastward, obs, options, speed_units(obs[str(names.u or names.speed)]))
    eastward = with_exact_set(eastward, obs, options)
    series = _both_components(eastward, north.transpose(*eastward.observed.dims).data)
    series.known().check()
    return completed(series, obs, options, wind=(names.u, names.v))


def _components(obs: xr.Dataset, names: WindNames) -> tuple[xr.DataArray, xr.DataArray]:
    """Eastward and northward, in metres a second, wherever both are known."""
    if names.u and names.v:
        east, north = (in_metres_a_second(numeric_variable(obs, name, "component")) for name in (names.u, names.v))
    else:
        is_text = names.direction in obs.variables and obs[names.direction].dtype.kind in "OUS"
        if is_text:
            direction = obs[names.direction]
        else:
            direction = numeric_variable(obs, str(names.direction), "direction")
        east, north = components(obs, numeric_variable(obs, str(names.speed), "speed"), direction)
    east, north = xr.broadcast(east.where(north.notnull()), north.where(east.notnull()))
    east.attrs = {"long_name": "wind", "units": METRES_A_SECOND}
    return east, north


def _both_components(east: Series, north: np.ndarray) -> Series:
    if "component" in east.dims:
        raise GeosphError("geosph needs the name 'component' for a wind's u and v. Rename that dimension.")
    arrays = {name: a if a.ndim == 1 else np.stack([a, a], axis=-2) for name, a in east.arrays.items()}
    arrays["values"] = np.stack([east.arrays["values"], north], axis=-2)
    observed = east.observed.expand_dims({"component": ["u", "v"]}, axis=-2).copy(data=arrays["values"])
    return replace(east, observed=observed, arrays=arrays).as_wind()
