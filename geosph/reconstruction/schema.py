"""What a Reconstruction holds: one Dataset with the arrays of every term of its Model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geosph.core.network import Status
from geosph.core.solvers.method import Method
from geosph.errors import GeosphError
from geosph.intake.roles import COORDINATE_ATTRS
from geosph.reconstruction.model import Model

CONVENTION = (
    "real spherical harmonics, orthonormal on the unit sphere, without the Condon-Shortley phase; "
    "cos(m lon) for order m >= 0 and sin(|m| lon) for m < 0; degree l and order m are at index l*l + l + m"
)


class Output(NamedTuple):
    dims: tuple[str, ...]  # after the slice dimensions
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
    "surprise": Output(("station",), np.float32, "report less what the others predict, as fitted"),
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
DIAGNOSTICS = [name for name, output in OUTPUTS.items() if not output.dims]
FIELD_ARRAYS = ("coefficients", "slopes", "alpha", "trend", "bump")
# Dimensions that are not sliced.
INNER_DIMS = ("station", "coefficient", "covariate", "slope_coefficient", "trend_term")
# The variables of a term that has stations and slices of its own carry its name as a prefix, and so do these.
_OWN_DIMS = (*INNER_DIMS, "wave", "wave_vector", "xyz", "lag", "scale_coefficient")


def outputs_of(method: Method, covariates: int) -> dict[str, Output]:
    """Those that a fit by this method has."""
    if method.in_stations:
        absent = ["coefficients", "slopes", *["bump"] * (not method.closed_form)]
    else:
        absent = ["alpha", "trend", "bump", *["slopes"] * (not covariates)]
    return {name: output for name, output in OUTPUTS.items() if name not in absent}


def slice_dims(data: xr.Dataset) -> tuple[Any, ...]:
    return data["status"].dims


def slice_numbers(status: xr.Variable) -> xr.Variable:
    """They stay with the slices through any selection, and so give each its own random numbers."""
    return xr.Variable(status.dims, np.arange(status.size).reshape(status.shape), {"long_name": "number of the slice"})


def as_part(data: xr.Dataset, prefix: str) -> dict[str, xr.Variable]:
    """The variables of a Dataset, named so that they can join another. Its slice dimensions stay shared."""

    def renamed(name: Any) -> Any:
        return f"{prefix}_{name}" if name in _OWN_DIMS or name == "season" else name

    shared = [name for name, c in data.coords.items() if not set(c.dims) & {*_OWN_DIMS, "season"}]
    return {
        f"{prefix}_{name}": xr.Variable(tuple(map(renamed, v.dims)), v.to_base_variable().data, v.attrs)
        for name, v in data.variables.items()
        if name not in shared
    }


def part_of(data: xr.Dataset, prefix: str) -> xr.Dataset:
    """The Dataset that `as_part` was given, as far as it has been selected since."""
    stem = f"{prefix}_"
    variables = {
        str(name).removeprefix(stem): xr.Variable(
            [str(d).removeprefix(stem) for d in v.dims], v.to_base_variable().data, v.attrs
        )
        for name, v in data.variables.items()
        if str(name).startswith(stem)
    }
    dims = {dim for variable in variables.values() for dim in variable.dims}
    shared = {dim: data[dim].variable for dim in slice_dims(data) if dim in dims and dim in data.coords}
    return xr.Dataset(variables, shared)


def assemble(
    model: Model,
    observed: xr.DataArray,
    outputs: Mapping[str, Any],
    given: Mapping[str, Any],
    covariate_units: Sequence[str | None],
) -> xr.Dataset:
    """The positions, weights and covariates in `given` are each over station, or shaped like `observed`."""
    dims = observed.dims[:-1]
    if clash := set(dims) & {*INNER_DIMS, "lat", "lon", "point", "degree", "order"}:
        raise GeosphError(f"geosph needs the name {clash.pop()!r} for itself. Rename that dimension.")

    def site(array: Any, attrs: Mapping[str, Any]) -> xr.Variable:
        return xr.Variable(observed.dims[-array.ndim :], array.astype(float), dict(attrs))

    variables = {
        name: xr.Variable((*dims, *out.dims), outputs[name], {"long_name": out.long_name})
        for name, out in OUTPUTS.items()
        if name in outputs
    }
    variables["observed"] = xr.Variable(observed.dims, observed.data, {"long_name": "reported value"})
    for name in (
        "observed",
        "fitted",
        "filled",
        "residual_rms",
        "exact_miss",
        *(() if model.link.transform else ("noise_std",)),
    ):
        variables[name].attrs |= model.units
    if model.link.transform:
        variables["noise_std"].attrs["comment"] = f"after the {model.link.transform} transform"
    variables["status"].attrs |= {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    variables["weight"] = site(given["weight"], {"long_name": "weight of the report"})
    for i, (name, units) in enumerate(zip(model.covariates, covariate_units, strict=True)):
        variables[f"covariate_{i}"] = site(
            given[f"covariate_{i}"], {"long_name": name} | ({"units": units} if units else {})
        )
    variables["number"] = slice_numbers(variables["status"])

    kept = [
        name
        for name, c in observed.coords.items()
        if name == "station_id" or (set(c.dims) <= set(dims) and name not in variables)
    ]
    coords = {name: observed[name].variable for name in (*kept, "station")}
    coords |= {"lat": site(given["lat"], COORDINATE_ATTRS["lat"]), "lon": site(given["lon"], COORDINATE_ATTRS["lon"])}
    return xr.Dataset(variables, coords)
