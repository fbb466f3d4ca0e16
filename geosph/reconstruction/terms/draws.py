"""Ensemble members: the arrays of a fit, with a draw of its error added for each."""

from itertools import accumulate
from math import prod

import numpy as np
import xarray as xr

from geosph.core.solvers.draws import WAVES, draw_degree, draw_errors, plane_waves
from geosph.core.sphere import Array
from geosph.reconstruction.mapping import Arrays, network_of, over_slices, station_inputs
from geosph.reconstruction.model import Model
from geosph.reconstruction.schema import FIELD_ARRAYS

_BY_STATION = ("alpha", "bump")


def _error_sizes(data: xr.Dataset, model: Model) -> dict[str, dict[str, int]]:
    method, count = model.method, len(model.covariates)
    slope_degree = method.smoothing.slope_degree(method.degree) if method.smoothing else 0
    sizes = {"coefficients": {"coefficient": (draw_degree(method) + 1) ** 2}}
    sizes |= {"slopes": {"covariate": count, "slope_coefficient": (slope_degree + 1) ** 2}} if count else {}
    if method.closed_form:
        sizes |= {name: {"station": data.sizes["station"]} for name in _BY_STATION}
        sizes |= {"trend": {"trend_term": 1 + count}, "waves": {"wave": 2 * WAVES}}
    return sizes


def with_members(data: xr.Dataset, model: Model, noise: xr.Variable, count: int, seed: tuple[int, ...]) -> xr.Dataset:
    """With a leading dimension `member`. A member's draws depend on the seed, its number and the slice alone."""
    sizes = _error_sizes(data, model)
    ends = list(accumulate(prod(own.values()) for own in sizes.values()))

    def draw(arrays: Arrays) -> Array:
        """All arrays of each error, end to end."""
        errors = np.zeros((len(arrays["used"]), ends[-1]))
        for number in np.unique(arrays["number"]):
            rows = np.flatnonzero(arrays["number"] == number)
            if (used := arrays["used"][rows[0]]).any():
                generators = [np.random.default_rng([*seed, number, member]) for member in arrays["member"][rows]]
                network = network_of(model, arrays, rows[0], used)
                drawn = draw_errors(model.method, network, arrays["exact"][rows[0], used], generators)
                for name, part in zip(sizes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
                    errors[np.ix_(rows, part[used] if name in _BY_STATION else part)] = drawn[name].reshape(
                        len(rows), -1
                    )
        return errors * arrays["noise"][:, None]

    status = data["status"].variable
    status = status.set_dims({"member": count, **status.sizes}).chunk({"member": -1})
    inputs = station_inputs(data, model) | {"number": data["number"].variable, "noise": noise}
    errors = over_slices(draw, status, inputs | {"member": xr.Variable("member", np.arange(count))}, {"_": ends[-1]})

    arrays = {}
    for (name, own), start, end in zip(sizes.items(), [0, *ends], ends, strict=False):
        shaped = errors.data[..., start:end].reshape(*status.shape, *own.values())
        arrays[name] = xr.Variable((*status.dims, *own), shaped)
    kept = {name: data[name].variable for name in FIELD_ARRAYS if name in data}
    arrays = kept | {name: array + kept[name] if name in kept else array for name, array in arrays.items()}
    if model.method.closed_form:
        arrays["wave_vectors"] = xr.Variable(("wave_vector", "xyz"), plane_waves(model.method.kernel)[0])
    status = status.chunk(dict(zip(status.dims, errors.chunks or (), strict=False)))
    return data.assign(arrays | {"status": status})
