"""What the tasks of a fit give for each slice, and the table of reports and the surface that are made of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.core.network import FIELD_ARRAYS, Status
from geosph.core.solvers.method import Method
from geosph.errors import GeosphError
from geosph.fitting.series import Series
from geosph.quantity import Quantity
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.surface import Surface, WindSurface


class Output(NamedTuple):
    dims: tuple[str, ...]  # after the slice dimensions; a wind has a dimension of components before `station`
    dtype: type
    long_name: str


OUTPUTS = {
    "coefficients": Output(("coefficient",), float, "spherical harmonic coefficients"),
    "slopes": Output(("covariate", "slope_coefficient"), float, "coefficients of the change per unit of covariate"),
    "alpha": Output(("station",), float, "weight of the kernel around the station"),
    "trend": Output(("trend_term",), float, "constant, and uniform change per unit of each covariate"),
    "bump": Output(("station",), float, "height of the bump that makes the station exact"),
    "filled": Output(("station",), float, "the report if it was kept, and otherwise its best estimate"),
    "repeated": Output(("station",), bool, "report repeats that of a station at the same place, and counts once"),
    "used": Output(("station",), bool, "report was used"),
    "leave_one_out_residual": Output(("station",), np.float32, "report less what the others predict, as fitted"),
    "fitted": Output(("station",), float, "fitted value at the station"),
    "exact": Output(("station",), bool, "report was matched exactly"),
    "rejected": Output(("station",), bool, "report was rejected as a gross error"),
    "suspect": Output(("station",), bool, "exact report that its neighbours contradict"),
    "status": Output((), np.int8, "outcome of the fit"),
    "n_reports": Output((), np.int32, "number of reports"),
    "n_used": Output((), np.int32, "number of reports used"),
    "n_rejected": Output((), np.int32, "number of reports rejected"),
    "n_repeated": Output((), np.int32, "number of reports that repeat another at the same place"),
    "n_exact": Output((), np.int32, "number of reports matched exactly"),
    "n_exact_missing": Output((), np.int32, "number of exact stations without a usable report"),
    "n_exact_suspect": Output((), np.int32, "number of exact reports that their neighbours contradict"),
    "n_missing_covariate": Output((), np.int32, "number of reports that lacked a covariate"),
    "residual_rms": Output((), float, "root mean square residual of the reports used"),
    "exact_miss": Output((), float, "largest miss at an exact station"),
    "noise_std": Output((), float, "standard deviation of the noise at a station of weight 1"),
}
_RESERVED_DIMS = {
    *(dim for output in OUTPUTS.values() for dim in output.dims),
    "lat",
    "lon",
    "point",
    "degree",
    "order",
}


def outputs_of(method: Method, covariates: int) -> dict[str, Output]:
    """Those that a fit by this method has."""
    if method.in_stations:
        absent = ["coefficients", "slopes", *["bump"] * (not method.closed_form)]
    else:
        absent = ["alpha", "trend", "bump", *["slopes"] * (not covariates)]
    return {name: output for name, output in OUTPUTS.items() if name not in absent}


def dims_of(output: Output, series: Series) -> tuple[Any, ...]:
    return series.site_dims if output.dims == ("station",) else output.dims


def assemble(series: Series, method: Method, outputs: Mapping[str, Any]) -> tuple[xr.Dataset, Surface]:
    if clash := set(series.dims) & _RESERVED_DIMS:
        raise GeosphError(f"geosph needs the name {clash.pop()!r} for itself. Rename that dimension.")
    variables = {
        name: xr.Variable((*series.dims, *dims_of(output, series)), outputs[name], {"long_name": output.long_name})
        for name, output in OUTPUTS.items()
        if name in outputs
    }
    arrays = {name: variables.pop(name) for name in FIELD_ARRAYS if name in variables}
    reports = _reports(series, variables)
    covariates = {
        quantity.name: series.variable(f"covariate_{i}", quantity.attrs) for i, quantity in enumerate(series.covariates)
    }
    lat, lon, used, exact = (reports.variables[name] for name in ("lat", "lon", "used", "exact"))
    factor = series.variable("noise_factor") if "noise_factor" in series.arrays else None
    noise = StationNoise(reports.variables["noise_std"], series.variable("weight"), factor)
    number = xr.Variable(series.dims, np.arange(series.count).reshape(series.shape))
    kind = WindSurface if method.wind else Surface
    return reports, kind(method, arrays, Stations(lat, lon, used, exact, covariates), noise, number)


def _reports(series: Series, variables: dict[str, xr.Variable]) -> xr.Dataset:
    observed, units, transform = series.observed, Quantity.of(series.observed).units_attr, series.layout.link.transform
    variables["observed"] = xr.Variable(
        observed.dims, observed.data, {"long_name": "reported value", "quantity": Quantity.of(observed).long_name}
    )
    spread = Quantity.of(observed).error_attr
    for name in ("observed", "fitted", "filled"):
        variables[name].attrs |= units
    for name in ("residual_rms", "exact_miss"):
        variables[name].attrs |= spread
    variables["noise_std"].attrs |= {"comment": f"after the {transform} transform"} if transform else spread
    variables["status"].attrs |= {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    coords = {
        name: _without_storage(coord.variable)
        for name, coord in observed.coords.items()
        if name in ("station_id", *series.site_dims) or (set(coord.dims) <= set(series.dims) and name not in variables)
    }
    return xr.Dataset(
        variables, coords | {name: series.variable(name, COORDINATE_ATTRS[name]) for name in ("lat", "lon")}
    )


def _without_storage(coord: xr.Variable) -> xr.Variable:
    """How the reports' file stored it says nothing of how a result should."""
    bare = coord.copy(deep=False)
    bare.encoding = {
        key: value for key, value in coord.encoding.items() if key in ("calendar", "bounds", "climatology")
    }
    return bare
