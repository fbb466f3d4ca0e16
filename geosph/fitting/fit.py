"""`fit`."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, overload

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geosph.conventions.sources import source_files
from geosph.errors import GeosphError
from geosph.fitting.exact.marking import Exact
from geosph.fitting.instruments.networks import Networks
from geosph.fitting.model import learn
from geosph.fitting.options import Bounds, Degree, KnownBreaks, Options, SmoothingOption, TimeScale
from geosph.fitting.preparing import advise, prepare
from geosph.fitting.series import Series
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.several import Reconstructions, for_variable
from geosph.transformations import Transform

# The options that may come from a file.
_READ = ("exact", "weights", "errors", "history", "background", "breaks", "covariance")


@overload
def fit(obs: xr.Dataset, variable: str, **options: Any) -> Reconstruction: ...
@overload
def fit(obs: xr.Dataset, variable: list[str] | tuple[str, ...], **options: Any) -> Reconstructions: ...
def fit(  # type: ignore[misc]
    obs: xr.Dataset,
    variable: str | list[str] | tuple[str, ...],
    *,
    exact: Exact | None = None,
    degree: Degree = "auto",
    smoothing: SmoothingOption = "auto",
    weights: str | ArrayLike | None = None,
    covariates: Sequence[str] = (),
    outliers: Literal["auto", "keep"] = "auto",
    transform: Transform = None,
    history: bool | xr.Dataset = False,
    bounds: Bounds = "auto",
    background: xr.DataArray | None = None,
    breaks: bool | KnownBreaks = False,
    time_scale: TimeScale = None,
    errors: str | ArrayLike | None = None,
    networks: Networks | pd.DataFrame | None = None,
    covariance: xr.DataArray | xr.Dataset | str | PathLike[str] | None = None,
) -> Reconstruction | Reconstructions:
    """Fit a field to each slice of a variable, lazily.

    The field is a spherical polynomial p, plus slopes β times the covariates h. With c the coefficients of p, s their
    prior variances, f the reports and w their weights, it solves::

        minimise  Σ w_i (p(x_i) + h_iᵀβ − f_i)² + λ Σ c_lm²/s_lm,  with equality at the exact stations

    Whatever is "auto" is chosen now, from a few slices. The fits themselves are dask tasks.

    Parameters
    ----------
    obs : Dataset
        From `open_observations`, or any Dataset with lat and lon along a station dimension. Every other dimension is
        sliced like time.
    variable : str or list of str
        The name of the variable to fit. Several are each fitted with their own choices, and an option that is a dict by
        variable gives each its own.
    exact : list of str, Path, array of bool, Fekete or Antipodal, optional
        The stations that the field must match: their ids, the `Path` of a file of ids, a boolean array over station or
        (time, station), ``Fekete(m)`` or ``Antipodal()``. None uses the Dataset's variable `exact`, if it has one.
    degree : int or "auto"
        Degree r resolves features down to 20,000/r km.
    smoothing : float, Smoothing or "auto"
        "auto" tunes the penalty. 0 is the paper's operator: no penalty, no screening. A positive number is λ, the ratio
        of noise to field variance. Another fit's `smoothing` repeats its choice.
    weights : str or array_like, optional
        A variable's name or an array: inverse noise variances, up to a factor. 0 leaves a report out.
    covariates : list of str
        Per-station variables h, such as "elevation", fitted along with p.
    outliers : {"auto", "keep"}
        "auto" rejects reports that their neighbours contradict; "keep" uses them all.
    transform : {"sqrt", "log"}, optional
        "sqrt" or "log" fits the transformed values, so that the field is never negative.
    history : bool or Dataset
        True learns each station's normals, noise and errors from the whole series, in a few passes that are made now.
        Use it for any series whose stations come and go. Another fit's `history` is applied to these slices instead.
    bounds : tuple, "auto" or None
        (low, high), with None for an open end, keeps the field within them. "auto" recognises rain, humidity and their
        kind from the metadata and the values, and says so. Reports that come in spikes are rejected only if absurd.
    background : DataArray, optional
        A forecast, reanalysis or climatology on any grid, with or without time. The result follows the stations where
        they are, and returns to the background where they are not.
    breaks : bool, DataFrame or path
        With `history=True`, find the steps in each station's record by its neighbours, and fit the reports at their
        last level. A DataFrame or CSV file with the columns `station` and `time` adds dates of known changes.
    time_scale : str or timedelta, optional
        "auto", or a duration such as "36h", lets each slice learn from the reports of the slices around it. Use it for
        floats, ships, and stations that report at different hours.
    errors : str, array_like or float, optional
        A variable's name, an array or a number: the standard error that each report states. What they leave out, such
        as how far a site differs from its surroundings, is learned and added.
    networks : Networks or DataFrame, optional
        Gives each network its own noise, and each but the reference an offset, in a pass that is made now. Another
        fit's `networks` are applied to these reports instead.
    covariance : DataArray, Dataset or path, optional
        Complete fields on any grid, such as the years of a reanalysis or the members of a forecast. The fit learns from
        them which places move together, as far as the reports bear that out.

    Returns
    -------
    Reconstruction or Reconstructions
        The fitted field. Evaluate it with `to_grid` or `at`, and check it with `diagnostics` and `stations`.

    See Also
    --------
    fit_wind : The same for a vector.
    cross_validate : How well such a fit predicts withheld reports.

    Examples
    --------
    >>> import geosph
    >>> obs = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(obs, "z500", exact=["89009"])
    >>> round(fitted.at(lat=-90, lon=0)["z500"].values.item(), 2)
    4959.9
    """
    given: dict[str, Any] = {
        "exact": exact,
        "degree": degree,
        "smoothing": smoothing,
        "weights": weights,
        "covariates": covariates,
        "outliers": outliers,
        "transform": transform,
        "history": history,
        "bounds": bounds,
        "background": background,
        "breaks": breaks,
        "time_scale": time_scale,
        "errors": errors,
        "networks": networks,
        "covariance": covariance,
    }
    if not isinstance(variable, list | tuple):
        return _fit_one(obs, variable, Options(**given))
    if not variable or len(set(variable)) < len(variable):
        raise GeosphError(f"List each variable once, and at least one, not {variable!r}.")
    fits = Reconstructions(
        {name: _fit_one(obs, name, Options(**for_variable(given, name, variable))) for name in variable}
    )
    fits._tell_of_crossed()
    return fits


def _fit_one(obs: xr.Dataset, variable: Any, options: Options) -> Reconstruction:
    sources = source_files(obs, getattr(options.exact, "include", None), *(getattr(options, name) for name in _READ))
    return Reconstruction(fitted_field(*prepare(obs, variable, options)), sources)


def fitted_field(series: Series, options: Options, **of_wind: str | None) -> Fitted:
    """`of_wind` name the variables that a wind was made from."""
    model = learn(series, options)
    advise(model.chain(series), options, model.method)
    given: dict[str, Any] = of_wind | {"weights": options.weights, "errors": options.errors}
    named = {key: value for key, value in given.items() if isinstance(value, str | int | float)}
    return Fitted(replace(model.apply(series), named=named))
