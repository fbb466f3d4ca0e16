"""The text that a Reconstruction shows of itself."""

from collections.abc import Hashable

import xarray as xr

from geosph.core.harmonics.basis import degree_of
from geosph.core.network import Status
from geosph.errors import counted
from geosph.labels import value_label
from geosph.reconstruction.schema import Model, finest_scale_km, slice_dims


def describe(data: xr.Dataset, model: Model) -> str:
    """Computes nothing that is lazy."""
    degree, method = degree_of(data["coefficients"].data), model.method
    smoothing, state = "none", "lazy"
    if method.smoothing:
        smoothing = f"penalty {method.smoothing.penalty:.3g}, outliers {'rejected' if method.reject else 'kept'}"
    if not data["coefficients"].chunks:
        state = f"computed, {counted(int((data['status'] != Status.OK).sum()), 'slice')} flagged"
    rows = {
        "slices": ", ".join(_span(data, dim) for dim in slice_dims(data)) or "1",
        "stations": f"{data.sizes['station']:,}, {len(model.exact_ids):,} exact",
        "degree": f"{degree} (resolves {finest_scale_km(degree):,.0f} km)",
        "smoothing": smoothing,
        "covariates": ", ".join(model.covariates),
        "transform": model.transform,
        "derived": "; ".join(model.derived),
        "state": state,
    }
    units = f" [{model.attrs['units']}]" if model.units else ""
    lines = [f"  {key:11}{text}" for key, text in rows.items() if text]
    return "\n".join([f"<geosph.Reconstruction {model.name!r}{units}>", *lines])


def _span(data: xr.Dataset, dim: Hashable) -> str:
    text = f"{dim}: {data.sizes[dim]:,}"
    if dim not in data.coords or data.sizes[dim] < 2:
        return text
    labels = data[dim].values
    return f"{text} ({value_label(labels[0])} to {value_label(labels[-1])})"
