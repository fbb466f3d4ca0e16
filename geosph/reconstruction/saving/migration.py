"""Saved fits of earlier formats, with what later ones added."""

import numpy as np
import xarray as xr

from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array
from geosph.reconstruction.mapping import Arrays, over_slices, site_inputs, site_runs
from geosph.reconstruction.model import Model
from geosph.reconstruction.schema import OUTPUTS, slice_numbers


def from_format_1(data: xr.Dataset, model: Model) -> xr.Dataset:
    """It has polynomials only, and no report counted as a repeat. `filled` is worked out when it is asked for."""

    def at_stations(arrays: Arrays) -> Array:
        estimates = np.full(arrays["lat"].shape, np.nan)
        for run, which, network in site_runs(model, arrays, np.isfinite(arrays["lat"] + arrays["lon"])):
            places = Places(network.lat, network.lon)
            estimates[run, which] = places.synthesise(arrays["coefficients"][run])
            for k, covariate in enumerate(network.covariates.T):
                estimates[run, which] += places.synthesise(arrays["slopes"][run, k]) * covariate
        return model.link.median(estimates)

    inputs = site_inputs(data, model) | {
        name: data[name].variable for name in ("coefficients", "slopes") if name in data
    }
    estimates = over_slices(at_stations, data["status"].variable, inputs, {"station": data.sizes["station"]})
    kept = data["fitted"].variable.notnull() & ~data["rejected"].variable
    added = {
        "filled": estimates.where(~kept, data["observed"].variable),
        "repeated": xr.zeros_like(data["rejected"].variable),
        "n_repeated": xr.zeros_like(data["n_used"].variable),
    }
    for name, variable in added.items():
        variable.attrs = {"long_name": OUTPUTS[name].long_name} | (model.units if name == "filled" else {})
    return data.assign(added | {"number": slice_numbers(data["status"].variable)})
