"""One fitted term on a target, lazily: its values, its harmonics and its errors, all before any transform is undone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.core.covariance.bumps import bumps
from geosph.core.covariance.kinds import expansion_for
from geosph.core.covariance.wind import Scalar
from geosph.core.harmonics.analysis import add_polynomials
from geosph.core.harmonics.vectors import wind_values
from geosph.core.slices import same_rows
from geosph.core.solvers.draws import wave_values
from geosph.core.solvers.means import MeanVariance
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.errors import GeosphError
from geosph.reconstruction.mapping import (
    Arrays,
    over_slices,
    runs_alike,
    site_inputs,
    site_runs,
    station_inputs,
)
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.schema import FIELD_ARRAYS

Fields = Sequence[xr.Variable]


def _field_inputs(data: xr.Dataset, model: Model) -> dict[str, xr.Variable]:
    inputs = {name: data[name].variable for name in (*FIELD_ARRAYS, "waves", "wave_vectors") if name in data}
    inputs |= site_inputs(data, model) if "alpha" in data else {}
    return inputs | ({"exact": data["exact"].variable} if "bump" in data else {})


def _numbered(covariates: Fields) -> dict[str, xr.Variable]:
    return {f"wanted_{i}": covariate for i, covariate in enumerate(covariates)}


def _columns(arrays: Arrays, count: int, i: int, size: int) -> Array:
    """The covariates at the target in one slice, as (place, covariate)."""
    return np.reshape([arrays[f"wanted_{k}"][i] for k in range(count)], (count, size)).T


def _parts_from_stations(model: Model, arrays: Arrays, target: Target) -> Array:
    """(slice, part, place). The parts are p and each b, a wind's two components, or one scalar that follows from it."""
    alpha, trend, kernel = arrays["alpha"], arrays["trend"], model.method.kernel
    scalar = model.shown if model.shown in get_args(Scalar) else None
    vector = model.method.wind and not scalar
    parts = np.tile(trend[:, :, None], (1, 1 + vector, target.size))
    # Stations with no weight in this block count too, so that the route is the same for any block.
    placed = np.isfinite(arrays["lat"] + arrays["lon"])
    for k, name in enumerate(model.covariates):
        placed = placed if name == "elevation" else placed & np.isfinite(arrays[f"covariate_{k}"])
    for run, which, network in site_runs(model, arrays, placed):
        expansion: Any = expansion_for(kernel, network)
        if scalar:
            parts[run, 0] += expansion.scalar(scalar, alpha[run][:, which], target)
            continue
        parts[run] = expansion.to(target)(alpha[run][:, which], trend[run])
        for group in same_rows(arrays["exact"][run][:, which]) if "bump" in arrays else ():
            if (exact := arrays["exact"][run][group[0], which]).any():
                noise, heights = (
                    kernel.smoothing.penalty / network.weights[exact],
                    arrays["bump"][run][np.ix_(group, which[exact])],
                )
                added = heights @ bumps(kernel, network.keys[exact], noise, target.keys(vector))
                parts[run.start + group, : 1 + vector] += added.reshape(len(group), -1, target.size)
    return parts


def wind_components(data: xr.Dataset, model: Model, target: Target) -> xr.Variable:
    """Eastward and northward, along a dimension `_component`."""

    def synthesise(arrays: Arrays) -> Array:
        if "alpha" in arrays:
            return _parts_from_stations(model, arrays, target)
        return wind_values(arrays["coefficients"], target.synthesise, *target.flat())

    sizes, weight = (
        {"_component": 2, **target.sizes},
        6 * max(target.size, (model.method.degree + 1) ** 2 * (not model.closed_form)),
    )
    return over_slices(synthesise, data["status"].variable, _field_inputs(data, model), sizes, weight=weight // 2)


def field_values(data: xr.Dataset, model: Model, target: Target, covariates: Fields) -> xr.Variable:
    """p + Σ h·b, from every form in which the data hold a share of it."""
    count = len(covariates)

    def synthesise(arrays: Arrays) -> Array:
        parts: Array | list[Array] = []
        if "alpha" in arrays:
            parts = _parts_from_stations(model, arrays, target).swapaxes(0, 1)
        if "coefficients" in arrays:
            own = [arrays["coefficients"], *(arrays["slopes"][:, k] for k in range(count))]
            parts = [target.synthesise(p) + (parts[k] if len(parts) else 0) for k, p in enumerate(own)]
        values = parts[0]
        for k in range(count):
            values += parts[1 + k] * arrays[f"wanted_{k}"].reshape(values.shape)
        if "waves" in arrays:
            values += wave_values(arrays["wave_vectors"][0], arrays["waves"], target.points)
        return values

    inputs = _field_inputs(data, model) | _numbered(covariates)
    weight = (model.method.degree + 1) ** 2 * (
        not model.method.closed_form and target.size * data.sizes["station"] > 2e7
    )
    return over_slices(synthesise, data["status"].variable, inputs, target.sizes, weight=weight)


def field_coefficients(data: xr.Dataset, model: Model, covariates: Sequence[float]) -> xr.Variable:
    """Of p + Σ h·b for one value of each covariate. A closed form gives its projection, without the bumps."""
    if "alpha" not in data and not any(covariates):
        return data["coefficients"].variable
    size = (1 + model.method.wind) * (model.method.degree + 1) ** 2 if "alpha" in data else data.sizes["coefficient"]

    def expand(arrays: Arrays) -> Array:
        field = np.zeros((len(arrays["_slices"]), size))
        forms = [(slice(None), arrays["coefficients"], arrays.get("slopes"))] if "coefficients" in arrays else []
        if "alpha" in arrays:
            field[:, 0] += arrays["trend"] @ np.r_[1, covariates] * np.sqrt(4 * np.pi)
            field[np.isnan(field[:, 0])] = np.nan
            for run, which, network in site_runs(model, arrays, arrays["alpha"] != 0):
                expansion = expansion_for(model.method.kernel, network)
                forms.append((run, *expansion.coefficients(arrays["alpha"][run][:, which], 0 * arrays["trend"][run])))
        for run, p, slopes in forms:
            add_polynomials(field[run], p)
            if slopes is not None and len(covariates):
                add_polynomials(field[run], np.array(covariates) @ slopes)
        return field

    return over_slices(expand, data["status"].variable, _field_inputs(data, model), {"coefficient": size})


def field_variance(data: xr.Dataset, model: Model, target: Target, covariates: Fields) -> xr.Variable:
    """Of `field_values`, in units of the noise variance. Slices with the same stations share their pattern."""
    count = len(covariates)

    def uncertainty(arrays: Arrays) -> Array:
        variances = np.full((len(arrays["used"]), (1 + model.method.wind) * target.size), np.nan)
        for span in runs_alike(np.zeros(len(variances)), *(arrays[f"wanted_{k}"] for k in range(count))):
            variance = FieldVariance(model.method, target, _columns(arrays, count, span.start, target.size))
            own = {name: array[span] for name, array in arrays.items() if not name.startswith(("wanted", "_"))}
            for sites, which, network in site_runs(model, own, own["used"]):
                features = model.method.kernel.station_features(network) if model.method.smoothing else None
                used, exact = own["used"][sites][:, which], own["exact"][sites][:, which]
                for run in (run for run in runs_alike(used, exact) if used[run.start].any()):
                    some = used[run.start]
                    variances[span][sites][run] = variance(
                        network[some], exact[run.start, some], features and features[some]
                    )
        return variances

    inputs = station_inputs(data, model) | _numbered(covariates)
    sizes = ({"_component": 2} if model.method.wind else {}) | target.sizes
    at_once = 128 if model.method.smoothing is None else max(16, 4000 // data.sizes["station"])
    return over_slices(uncertainty, data["status"].variable, inputs, sizes, slices_at_once=at_once)


def mean_variance(
    data: xr.Dataset, model: Model, target: Target, covariates: Fields, weights: xr.Variable
) -> xr.Variable:
    """Of Σ weights × `field_values` over the target, in units of the noise variance."""
    count, method = len(covariates), replace(model.method, reject=False)

    def uncertainty(arrays: Arrays) -> Array:
        shares, variances = arrays["shares"].reshape(-1, target.size), np.full(len(arrays["used"]), np.nan)
        inside, (lat, lon) = (np.nan_to_num(shares) != 0).any(axis=0), target.flat()
        if not inside.any():
            return np.where(arrays["used"].any(axis=1), 0.0, np.nan)
        for span in runs_alike(shares[:, :0], *(arrays[f"wanted_{k}"] for k in range(count))):
            variance = MeanVariance(
                method, lat[inside], lon[inside], _columns(arrays, count, span.start, target.size)[inside]
            )
            own = {name: array[span] for name, array in arrays.items()}
            for run, which, network in site_runs(model, own, own["used"]):
                used, exact = own["used"][run][:, which], own["exact"][run][:, which]
                variances[span][run] = variance(network, used, exact, np.nan_to_num(shares[span][run][:, inside]))
        return variances

    inputs = station_inputs(data, model) | _numbered(covariates) | {"shares": weights.transpose(..., *target.dims)}
    return over_slices(uncertainty, data["status"].variable, inputs, {}, slices_at_once=64)


def within_reach(data: xr.Dataset, target: Target, distance_km: float) -> xr.Variable:
    """1 within that distance of a station whose report was used in the slice, and 0 elsewhere."""
    if not (isinstance(distance_km, int | float | np.number) and distance_km > 0):
        raise GeosphError(f"max_distance_km must be a positive number, not {distance_km!r}.")
    chord = 2 * np.sin(min(distance_km / EARTH_RADIUS_KM, np.pi) / 2) * (1 + 1e-12)

    def near_stations(arrays: Arrays) -> Array:
        slices = zip(arrays["used"], arrays["lat"], arrays["lon"], strict=True)
        trees = (KDTree(unit_vectors(lat[used], lon[used])) for used, lat, lon in slices)
        return np.array(
            [np.isfinite(tree.query(target.points, distance_upper_bound=chord)[0]) for tree in trees], float
        )

    used = data["fitted"].variable.notnull() & ~data["rejected"].variable
    inputs = {"used": used, "lat": data["lat"].variable, "lon": data["lon"].variable}
    return over_slices(near_stations, data["status"].variable, inputs, target.sizes)
