"""What a Reconstruction holds: a Dataset of arrays, and the model that made them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geosph._version import __version__
from geosph.core.network import Status
from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM
from geosph.errors import GeosphError
from geosph.intake.roles import COORDINATE_ATTRS
from geosph.transformations import Transform

CONVENTION = (
    "real spherical harmonics, orthonormal on the unit sphere, without the Condon-Shortley phase; "
    "cos(m lon) for order m >= 0 and sin(|m| lon) for m < 0; degree l and order m are at index l*l + l + m"
)
REFERENCE = "Dell'Accio, Nudo, Perez and Pinar, Polynomial interpolation-regression on the sphere, arXiv:2605.13124"


class Output(NamedTuple):
    dims: tuple[str, ...]  # after the slice dimensions
    dtype: type
    long_name: str


OUTPUTS = {
    "coefficients": Output(("coefficient",), float, "spherical harmonic coefficients"),
    "slopes": Output(("covariate", "slope_coefficient"), float, "coefficients of the change per unit of covariate"),
    "fitted": Output(("station",), float, "fitted value at the station"),
    "exact": Output(("station",), bool, "report was matched exactly"),
    "rejected": Output(("station",), bool, "report was rejected as a gross error"),
    "suspect": Output(("station",), bool, "exact report that its neighbours contradict"),
    "status": Output((), np.int8, "outcome of the fit"),
    "n_reports": Output((), np.int32, "number of reports"),
    "n_used": Output((), np.int32, "number of reports used"),
    "n_rejected": Output((), np.int32, "number of reports rejected"),
    "n_exact": Output((), np.int32, "number of reports matched exactly"),
    "n_exact_missing": Output((), np.int32, "number of exact stations without a usable report"),
    "n_exact_suspect": Output((), np.int32, "number of exact reports that their neighbours contradict"),
    "n_missing_covariate": Output((), np.int32, "number of reports that lacked a covariate"),
    "residual_rms": Output((), float, "root mean square residual of the reports used"),
    "exact_miss": Output((), float, "largest miss at an exact station"),
    "noise_std": Output((), float, "standard deviation of the noise at a station of weight 1"),
}
DIAGNOSTICS = [name for name, output in OUTPUTS.items() if not output.dims]
# Dimensions that are not sliced.
INNER_DIMS = ("station", "coefficient", "covariate", "slope_coefficient")
_KEPT_ATTRS = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "comment", "positive")


@dataclass(frozen=True)
class Model:
    """What was fitted and how: the variable, its terms, and the Method. `derived` lists what was done since."""

    name: str
    attrs: Mapping[str, Any]
    method: Method
    covariates: tuple[str, ...]
    transform: Transform
    exact_ids: tuple[str, ...]
    derived: tuple[str, ...] = ()

    @property
    def field_attrs(self) -> dict[str, Any]:
        """The source's attributes that still hold for a fitted field."""
        attrs = {key: str(self.attrs[key]) for key in _KEPT_ATTRS if self.attrs.get(key)}
        words = attrs["standard_name"].replace("_", " ") if "standard_name" in attrs else self.name
        return {"long_name": words} | attrs

    @property
    def units(self) -> dict[str, Any]:
        return {"units": str(self.attrs["units"])} if self.attrs.get("units") else {}

    def provenance(self, degree: int) -> dict[str, Any]:
        """Global attributes for whatever is computed from the field."""
        smoothing = self.method.smoothing
        attrs = {
            "title": f"{self.field_attrs['long_name']} from scattered observations",
            "source": f"geosph {__version__}: spherical polynomial interpolation-regression",
            "references": REFERENCE,
            "geosph_degree": np.int32(degree),
            "geosph_finest_scale_km": round(finest_scale_km(degree), 1),
            "geosph_smoothing": json.dumps(asdict(smoothing)) if smoothing else "0",
            "geosph_outliers": "auto" if self.method.reject else "keep",
            "geosph_exact_stations": json.dumps(self.exact_ids, ensure_ascii=False),
        }
        optional = {
            "covariates": ", ".join(self.covariates),
            "transform": self.transform,
            "derived": "; ".join(self.derived),
        }
        return attrs | {f"geosph_{key}": value for key, value in optional.items() if value}


def finest_scale_km(degree: int) -> float:
    """Half the shortest wavelength."""
    return float(np.pi * EARTH_RADIUS_KM / max(degree, 1))


def slice_dims(data: xr.Dataset) -> tuple[Any, ...]:
    return data["coefficients"].dims[:-1]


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
    }
    variables["observed"] = xr.Variable(observed.dims, observed.data, {"long_name": "reported value"})
    for name in ("observed", "fitted", "residual_rms", "exact_miss", *(() if model.transform else ("noise_std",))):
        variables[name].attrs |= model.units
    if model.transform:
        variables["noise_std"].attrs["comment"] = f"after the {model.transform} transform"
    variables["status"].attrs |= {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    variables["weight"] = site(given["weight"], {"long_name": "weight of the report"})
    for i, (name, units) in enumerate(zip(model.covariates, covariate_units, strict=True)):
        variables[f"covariate_{i}"] = site(
            given[f"covariate_{i}"], {"long_name": name} | ({"units": units} if units else {})
        )
    if not model.covariates:
        del variables["slopes"]

    kept = [
        name
        for name, c in observed.coords.items()
        if name == "station_id" or (set(c.dims) <= set(dims) and name not in variables)
    ]
    coords = {name: observed[name].variable for name in (*kept, "station")}
    coords |= {"lat": site(given["lat"], COORDINATE_ATTRS["lat"]), "lon": site(given["lon"], COORDINATE_ATTRS["lon"])}
    return xr.Dataset(variables, coords)
