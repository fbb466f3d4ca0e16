"""What a field says of itself: in its repr, and in the attributes of what is computed from it."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from geosph._version import __version__
from geosph.censoring import CensoredLink
from geosph.core.copies import TWIN_SHARE
from geosph.core.covariance.prior import as_json
from geosph.core.network import Status
from geosph.core.sphere import EARTH_RADIUS_KM
from geosph.errors import counted
from geosph.labels import value_label
from geosph.reconstruction.fields.field import Field
from geosph.transformations import UNBOUNDED

REFERENCE = "Dell'Accio, Nudo, Perez and Pinar, Polynomial interpolation-regression on the sphere, arXiv:2605.13124"
CONVENTION = (
    "real spherical harmonics, orthonormal on the unit sphere, without the Condon-Shortley phase; "
    "cos(m lon) for order m >= 0 and sin(|m| lon) for m < 0; degree l and order m are at index l*l + l + m"
)


def half_wavelength_km(degree: int) -> float:
    return float(np.pi * EARTH_RADIUS_KM / max(degree, 1))


def finest_scale_km(field: Field) -> float:
    """A closed form has no shortest wavelength, and resolves what its stations do."""
    smoothing = field.fit.method.smoothing
    if field.closed_form and smoothing and smoothing.closed_form and smoothing.twin_km:
        return min(half_wavelength_km(field.degree), smoothing.twin_km / TWIN_SHARE)
    return half_wavelength_km(field.degree)


def resolving(field: Field) -> str:
    """'240, which resolves 83 km'."""
    if field.closed_form:
        return f"none: closed form, with harmonics to {field.degree}"
    return f"{field.degree}, which resolves {finest_scale_km(field):,.0f} km"


def _of_sample(field: Field) -> str:
    smoothing = field.fit.method.smoothing
    if not (sample := smoothing and smoothing.sample):
        return ""
    patterns = f"{sample.modes} patterns of {sample.count:,} fields{', by season' * sample.is_seasonal}"
    return f"{patterns}, which explain {sample.share:.0%} of the variance"


def _options(field: Field) -> dict[str, str]:
    """Those that are in use."""
    link = field.link
    options = {
        "covariates": ", ".join(field.covariates),
        "transform": link.transform or "",
        "bounds": "" if link.bounds == UNBOUNDED else "{:g} to {:g}".format(*link.bounds),
        "covariance": _of_sample(field),
        "censored": f"a normal field to the power {link.power:g}" if isinstance(link, CensoredLink) else "",
        **{name: note for term in field.fit.terms for name, note in term.notes.items()},
        "derived": "; ".join(step.description for step in field.steps),
    }
    return {name: text for name, text in options.items() if text}


def provenance(field: Field) -> dict[str, Any]:
    """Global attributes for whatever is computed from the field."""
    method = field.fit.method
    finest = finest_scale_km(field)
    return {
        "title": f"{field.quantity.long_name} from scattered observations",
        "source": f"geosph {__version__}: spherical polynomial interpolation-regression",
        "references": REFERENCE,
        "geosph_degree": np.int32(field.degree),
        "geosph_finest_scale_km": float(f"{finest:.4g}") if field.closed_form else round(finest, 1),
        "geosph_smoothing": as_json(method.smoothing) if method.smoothing else "0",
        "geosph_outliers": "auto" if method.reject else "keep",
        "geosph_exact_stations": json.dumps(field.fit.exact_ids, ensure_ascii=False),
        **{f"geosph_{name}": text for name, text in _options(field).items()},
    }


def describe(field: Field, kind: str) -> str:
    """Computes nothing that is lazy."""
    fit = field.fit
    quantity = field.quantity
    smoothing = "none"
    state = "lazy"
    if fit.method.smoothing:
        outliers = "rejected" if fit.method.reject else "kept"
        smoothing = f"penalty {fit.method.smoothing.penalty:.3g}, outliers {outliers}"
    if not fit.is_lazy:
        state = f"computed, {counted(int((fit.reports['status'] != Status.OK).sum()), 'slice')} flagged"
    rows = {
        "slices": ", ".join(_span(field.slices, dim) for dim in field.slices.dims) or "1",
        "stations": f"{fit.reports.sizes['station']:,}, {len(fit.exact_ids):,} exact",
        "degree": resolving(field),
        "smoothing": smoothing,
        **_options(field),
        "state": state,
    }
    units = f" [{quantity.units}]" if quantity.units else ""
    return "\n".join(
        [f"<geosph.{kind} {quantity.name!r}{units}>", *(f"  {key:11}{text}" for key, text in rows.items())]
    )


def _span(data: xr.DataArray, dim: Hashable) -> str:
    text = f"{dim}: {data.sizes[dim]:,}"
    if dim not in data.coords or data.sizes[dim] < 2:
        return text
    labels = data[dim].values
    return f"{text} ({value_label(labels[0])} to {value_label(labels[-1])})"
