"""What the tasks of a fit give for each slice, and the table of reports and the surface that are made of it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geosph.censoring import CensoredLink
from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.core.local_scale import LocalScale
from geosph.core.network import FIELD_ARRAYS, Fits, Status
from geosph.core.noise import noise_variances
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.fitting.block import Block
from geosph.fitting.series import Series
from geosph.fitting.stand_ins import StandIns, amounts, total_factors
from geosph.quantity import Quantity
from geosph.reconstruction.terms.local_scale import ErrorScale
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
    "stand_in": Output(("station",), np.float32, "standardised latent value that was fitted for the report"),
    "noise_factor": Output(("station",), float, "noise variance, as a multiple of what the weight gives the report"),
    "total_factor": Output((), float, "factor with which the reports, each left out, keep their total"),
    "departure_std": Output((), float, "size of the standardised latent departures from what is expected"),
}
_OF_CENSORING = ("stand_in", "noise_factor", "total_factor", "departure_std")
_RESERVED_DIMS = {
    *(dim for output in OUTPUTS.values() for dim in output.dims),
    "lat",
    "lon",
    "point",
    "degree",
    "order",
}


class Shape(NamedTuple):
    """Of an output for one slice."""

    sizes: dict[Any, int]
    dtype: type


def shapes_of(series: Series, method: Method) -> dict[str, Shape]:
    """Of the outputs that a fit by this method has."""
    if clash := set(series.dims) & _RESERVED_DIMS:
        raise GeosphError(f"geosph needs the name {clash.pop()!r} for itself. Rename that dimension.")
    covariates = len(series.covariates)
    if method.in_stations:
        absent = ["coefficients", "slopes", *["bump"] * (not method.closed_form)]
    else:
        absent = ["alpha", "trend", "bump", *["slopes"] * (not covariates)]
    if not series.layout.link.is_censored:
        absent += _OF_CENSORING
    of_field, of_slopes = method.sizes or (0, 0)
    sizes = {
        "coefficient": of_field,
        "slope_coefficient": of_slopes,
        "covariate": covariates,
        "trend_term": 1 + covariates,
        **{dim: series.observed.sizes[dim] for dim in series.site_dims},
    }
    return {
        name: Shape({dim: sizes[dim] for dim in _dims_of(output, series)}, output.dtype)
        for name, output in OUTPUTS.items()
        if name not in absent
    }


def _dims_of(output: Output, series: Series) -> tuple[Any, ...]:
    return series.site_dims if output.dims == ("station",) else output.dims


def outputs_for(block: Block, fits: Fits) -> dict[str, Array]:
    """All that tell of a block's reports."""
    estimate = block.restored(fits.fitted)
    fitted = np.where(block.used, estimate, np.nan)
    exact = block.exact & block.used
    kept = block.used & ~fits.rejected
    repeated = block.used & ~block.counted
    counts = {
        "n_reports": ~np.isnan(block.values),
        "n_used": kept,
        "n_rejected": fits.rejected,
        "n_repeated": repeated,
        "n_exact": exact,
        "n_exact_missing": block.exact & ~block.used,
        "n_exact_suspect": fits.suspect,
        "n_missing_covariate": block.lacks_covariate,
    }
    return {
        "filled": np.where(kept, block.values, estimate),
        "repeated": repeated,
        "used": np.isfinite(fitted) & kept & ~repeated,
        "leave_one_out_residual": np.where(kept, fits.leave_one_out_residual, np.nan),
        "exact": exact,
        "rejected": fits.rejected,
        "suspect": fits.suspect,
        "status": fits.status,
        **{name: mask.sum(axis=1, dtype=np.int32) for name, mask in counts.items()},
        **_with_misses(block, fitted, kept),
        "noise_std": fits.noise_std,
    }


def _with_misses(block: Block, fitted: Array, kept: Array) -> dict[str, Array]:
    residual = np.abs(block.values - fitted)
    with np.errstate(invalid="ignore"):
        rms = np.sqrt((residual**2).sum(axis=1, where=kept) / kept.sum(axis=1))
    largest = residual.max(axis=1, where=block.exact & block.used, initial=0)
    return {"fitted": fitted, "residual_rms": rms, "exact_miss": np.where(np.isnan(rms), np.nan, largest)}


def censored_outputs(block: Block, fits: Fits, stand_ins: StandIns, method: Method) -> dict[str, Array]:
    """Those that a censored variable has besides, or instead. A gap is filled with the mean, which keeps totals."""
    link = block.link
    assert isinstance(link, CensoredLink)
    assert method.smoothing
    kept = block.used & ~fits.rejected
    factors = total_factors(block, stand_ins)
    median = link.median(block.unstandardised(fits.fitted), np.where(block.exact, 1, factors))
    # A gap takes the deviation that is usual where it rains.
    shares = np.nan_to_num(abs(amounts(block, stand_ins.predicted, stand_ins.deviation)))
    deviation = np.nansum(shares * stand_ins.deviation, axis=1) / np.maximum(shares.sum(axis=1), 1e-300)
    mean = link.origin + factors * amounts(block, fits.fitted, stand_ins.scales * deviation[:, None])
    of_censoring = stand_ins.added_noise / noise_variances(method.smoothing, block.positive_weights)
    return {
        **_with_misses(block, np.where(block.used, median, np.nan), kept),
        "filled": np.where(kept, block.values, mean),
        "leave_one_out_residual": np.where(kept, stand_ins.scores * stand_ins.deviation, np.nan).astype(np.float32),
        "stand_in": stand_ins.values.astype(np.float32),
        "noise_factor": block.noise_factor * (1 + np.nan_to_num(of_censoring)),
        "total_factor": factors,
        "departure_std": block.departure_std,
    }


def _variables(series: Series, outputs: Mapping[str, Any], names: Iterable[str]) -> dict[str, xr.Variable]:
    variables = {}
    for name in names:
        if name in outputs:
            dims = (*series.dims, *_dims_of(OUTPUTS[name], series))
            variables[name] = xr.Variable(dims, outputs[name], {"long_name": OUTPUTS[name].long_name})
    return variables


def _sample_sets(series: Series) -> xr.Variable:
    sets = np.broadcast_to(series.arrays["sample_set"], series.observed.shape)[..., 0]
    return xr.Variable(series.dims, sets.astype(np.int32))


def surface_of(series: Series, method: Method, outputs: Mapping[str, Any], scale: LocalScale | None) -> Surface:
    used, exact, level = _variables(series, outputs, ("used", "exact", "noise_std")).values()
    lat, lon = (series.variable(name, COORDINATE_ATTRS[name]) for name in ("lat", "lon"))
    covariates = {
        quantity.name: series.variable(f"covariate_{i}", quantity.attrs) for i, quantity in enumerate(series.covariates)
    }
    if "noise_factor" in outputs:
        factor = _variables(series, outputs, ["noise_factor"])["noise_factor"]
    elif "noise_factor" in series.arrays:
        factor = series.variable("noise_factor")
    else:
        factor = None
    kind = WindSurface if method.wind else Surface
    return kind(
        method=method,
        arrays=_variables(series, outputs, [name for name in OUTPUTS if name in FIELD_ARRAYS]),
        sites=Stations(lat, lon, used, exact, covariates),
        noise=StationNoise(level, series.variable("weight"), factor),
        number=xr.Variable(series.dims, np.arange(series.count).reshape(series.shape)),
        error_scale=ErrorScale.of(scale) if scale else None,
        sample_sets=_sample_sets(series) if method.sets > 1 else None,
    )


def reports_of(series: Series, outputs: Mapping[str, Any]) -> xr.Dataset:
    observed = series.observed
    quantity = Quantity.of(observed)
    variables = _variables(series, outputs, [name for name in OUTPUTS if name not in (*FIELD_ARRAYS, "noise_factor")])
    attrs = {"long_name": "reported value", "quantity": quantity.long_name}
    variables["observed"] = xr.Variable(observed.dims, observed.data, attrs)
    for name in ("observed", "fitted", "filled"):
        variables[name].attrs |= quantity.units_attr
    for name in ("residual_rms", "exact_miss"):
        variables[name].attrs |= quantity.error_attr
    link = series.layout.link
    if link.is_censored:
        variables["noise_std"].attrs["comment"] = "of the latent field"
    elif link.transform:
        variables["noise_std"].attrs["comment"] = f"after the {link.transform} transform"
    else:
        variables["noise_std"].attrs |= quantity.error_attr
    variables["status"].attrs |= {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    coords = {
        name: _without_storage(coord.variable)
        for name, coord in observed.coords.items()
        if name in ("station_id", *series.site_dims) or (set(coord.dims) <= set(series.dims) and name not in variables)
    }
    positions = {name: series.variable(name, COORDINATE_ATTRS[name]) for name in ("lat", "lon")}
    return xr.Dataset(variables, coords | positions)


def _without_storage(coord: xr.Variable) -> xr.Variable:
    """How the reports' file stored it says nothing of how a result should."""
    bare = coord.copy(deep=False)
    bare.encoding = {
        key: value for key, value in coord.encoding.items() if key in ("calendar", "bounds", "climatology")
    }
    return bare
