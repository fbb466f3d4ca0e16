"""The text that a Reconstruction shows of itself."""

from collections.abc import Hashable

import xarray as xr

from geosph.core.network import Status
from geosph.errors import counted
from geosph.labels import value_label
from geosph.reconstruction.fields.field import Field
from geosph.transformations import UNBOUNDED


def resolving(field: Field) -> str:
    """'240, which resolves 83 km'."""
    degree, model = field.fit.degree, field.model
    if model.closed_form:
        return f"none: closed form, with harmonics to {degree}"
    return f"{degree}, which resolves {model.finest_scale_km(degree):,.0f} km"


def describe(field: Field, kind: str) -> str:
    """Computes nothing that is lazy."""
    model, fit, slices = field.model, field.fit, field.slices
    method, smoothing, state = model.method, "none", "lazy"
    if method.smoothing:
        smoothing = f"penalty {method.smoothing.penalty:.3g}, outliers {'rejected' if method.reject else 'kept'}"
    if not fit.is_lazy:
        state = f"computed, {counted(int((fit.slices != Status.OK).sum()), 'slice')} flagged"
    rows = {
        "slices": ", ".join(_span(slices, dim) for dim in slices.dims) or "1",
        "stations": f"{fit.data.sizes['station'] // (1 + method.wind):,}, {len(model.exact_ids):,} exact",
        "degree": resolving(field),
        "smoothing": smoothing,
        "covariates": ", ".join(model.free_covariates),
        "transform": model.link.transform,
        "bounds": model.link.bounds != UNBOUNDED and "{:g} to {:g}".format(*model.link.bounds),
        "history": model.history and f"normals from {model.history['record']}",
        "background": model.background and "corrected by the stations",
        "derived": "; ".join(model.derived),
        "state": state,
    }
    units = f" [{model.attrs['units']}]" if model.units else ""
    lines = [f"  {key:11}{text}" for key, text in rows.items() if text]
    return "\n".join([f"<geosph.{kind} {model.name!r}{units}>", *lines])


def _span(data: xr.DataArray, dim: Hashable) -> str:
    text = f"{dim}: {data.sizes[dim]:,}"
    if dim not in data.coords or data.sizes[dim] < 2:
        return text
    labels = data[dim].values
    return f"{text} ({value_label(labels[0])} to {value_label(labels[-1])})"
