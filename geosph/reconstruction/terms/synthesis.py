"""A surface on one block of slices, in plain numpy: its values, harmonics, errors and draws.

Each function takes the surface's arrays with a leading axis of slices. `wanted_k` is covariate k on the target.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geosph.core.copies import without_copies
from geosph.core.covariance.kinds import expansion_for
from geosph.core.covariance.wind import Scalar
from geosph.core.harmonics.analysis import add_polynomials
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.vectors import wind_values
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.noise import Noise
from geosph.core.slices import same_rows
from geosph.core.solvers.draws import draw_errors, prior_size, sample_values, wave_values
from geosph.core.solvers.means import Reporting
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.regions import RegionalVariance
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.reconstruction.formulas import Arrays, runs_alike
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.stations import SiteBlock

# The arrays of a surface that have a number for each site.
BY_SITE = ("alpha", "bump")


@dataclass(frozen=True)
class Recipe:
    """All that a task needs of a surface besides its arrays."""

    method: Method
    covariates: tuple[str, ...]

    def sites(self, arrays: Arrays) -> SiteBlock:
        return SiteBlock(arrays, self.covariates, self.method.site_kind)

    def wanted(self, arrays: Arrays) -> list[Array]:
        return [_flat(arrays[f"wanted_{k}"]) for k in range(len(self.covariates))]


def set_by_set(work: Callable[..., Array], recipe: Recipe, arguments: tuple[Any, ...], arrays: Arrays) -> Array:
    """`work(recipe, *arguments, arrays)`, with the covariance that each slice has."""
    if "set" not in arrays:
        return work(recipe, *arguments, arrays)
    result = None
    for rows in same_rows(arrays["set"][:, None]):
        of_set = replace(recipe, method=recipe.method.for_set(int(arrays["set"][rows[0]])))
        # What is the same in all slices stays a view, by which it is known to be so.
        some = {name: array[rows] if array.strides[0] else array[: len(rows)] for name, array in arrays.items()}
        found = work(of_set, *arguments, some)
        if result is None:
            result = np.empty((len(arrays["set"]), *found.shape[1:]))
        result[rows] = found
    assert result is not None
    return result


def _flat(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _columns(wanted: Sequence[Array], i: int, size: int) -> Array:
    """The covariates on the target in one slice, as (place, covariate)."""
    return np.reshape([values[i] for values in wanted], (len(wanted), size)).T


def _parts_from_stations(recipe: Recipe, places: Places, arrays: Arrays) -> Array:
    """(slice, part, place). The parts are p and each b, or a wind's two components."""
    method = recipe.method
    sites = recipe.sites(arrays)
    alpha = _flat(arrays["alpha"])
    trend = arrays["trend"]
    parts = np.tile(trend[:, [0, 0] if method.wind else slice(None), None], places.size)
    # Stations with no weight in this block count too, so that the route is the same for any block.
    wanted = recipe.wanted(arrays) if method.kernel.needs_covariates else []
    for run, which, network in sites.runs_in_place(sites.placed, *wanted):
        evaluate = expansion_for(method.kernel, network).to(places, _columns(wanted, run.start, places.size))
        parts[run] = evaluate(alpha[run][:, which], trend[run])
        if "bump" not in arrays:
            continue
        exact = _flat(arrays["exact"])[run][:, which]
        heights = _flat(arrays["bump"])[run][:, which]
        weights = sites.weights(run)[:, which]
        for group in same_rows(exact, np.where(exact, weights, 0)):
            if (marked := exact[group[0]]).any():
                noise = Noise(method.kernel, network.sites, weights[group[0]])
                shapes = noise.bumps(marked, method.site_kind.at(*places.flat()))
                added = heights[group][:, marked] @ shapes
                parts[run.start + group, : method.components] += added.reshape(len(group), -1, places.size)
    return parts


def values(recipe: Recipe, places: Places, arrays: Arrays) -> Array:
    """p + Σ h·b, from every form in which the arrays hold a share of it."""
    forms: list[Any] = []
    if "alpha" in arrays:
        forms.append(_parts_from_stations(recipe, places, arrays).swapaxes(0, 1))
    if "coefficients" in arrays:
        slopes = (arrays["slopes"][:, k] for k in range(len(recipe.covariates)))
        forms.append([places.synthesise(polynomial) for polynomial in (arrays["coefficients"], *slopes)])
    total, *slopes_there = forms[0] if len(forms) == 1 else map(np.add, *forms)
    for slope, covariate in zip(slopes_there, recipe.wanted(arrays), strict=True):
        total += slope * covariate
    if "waves" in arrays:
        wanted = recipe.wanted(arrays) if recipe.method.kernel.needs_covariates else []
        for run in runs_alike(len(total), *wanted):
            points = recipe.method.kernel.moved(places.points, _columns(wanted, run.start, places.size))
            total[run] += wave_values(arrays["wave_vectors"][0], arrays["waves"][run], points)
            if "sample_draw" in arrays:
                total[run] += sample_values(recipe.method.kernel, arrays["sample_draw"][run], places, points)
    return total


def at_sites(recipe: Recipe, arrays: Arrays) -> Array:
    sites = recipe.sites(arrays)
    estimates = np.full(sites.lat.shape, np.nan)
    for run, which, network in sites.runs(sites.placed):
        polynomials = {name: arrays[name][run] for name in ("coefficients", "slopes") if name in arrays}
        wanted = {f"wanted_{k}": covariate[None] for k, covariate in enumerate(network.covariates.T)}
        estimates[run, which] = values(recipe, Places(network.lat, network.lon), polynomials | wanted)
    return estimates


def wind(recipe: Recipe, places: Places, arrays: Arrays) -> Array:
    """(slice, component, place)."""
    if "alpha" in arrays:
        return _parts_from_stations(recipe, places, arrays)
    return wind_values(arrays["coefficients"], places.synthesise, *places.flat())


def wind_scalar(recipe: Recipe, scalar: Scalar, places: Places, arrays: Arrays) -> Array:
    """A potential of a wind in closed form, or its Laplacian, on the unit sphere."""
    sites = recipe.sites(arrays)
    total = np.tile(arrays["trend"], places.size)
    for run, which, network in sites.runs(sites.placed):
        expansion: Any = expansion_for(recipe.method.kernel, network)
        total[run] += expansion.scalar(scalar, _flat(arrays["alpha"])[run][:, which], places)
    return total


def harmonics(recipe: Recipe, covariates: Sequence[float], arrays: Arrays) -> Array:
    """Of p + Σ h·b for one value of each covariate. A closed form gives its projection, without the bumps."""
    method = recipe.method
    sites = recipe.sites(arrays)
    total = np.zeros((len(sites.lat), method.components * (method.degree + 1) ** 2))
    if "coefficients" in arrays:
        forms = [(slice(None), arrays["coefficients"], arrays.get("slopes"))]
    else:
        forms = []
    if "alpha" in arrays:
        alpha = _flat(arrays["alpha"])
        trend = arrays["trend"]
        total[:, 0] += trend @ np.r_[1, covariates] * np.sqrt(4 * np.pi)
        total[np.isnan(total[:, 0])] = np.nan
        for run, which, network in sites.runs(alpha != 0):
            forms.append(
                (run, *expansion_for(method.kernel, network).coefficients(alpha[run][:, which], 0 * trend[run]))
            )
    for run, polynomial, slopes in forms:
        add_polynomials(total[run], polynomial)
        if slopes is not None and len(covariates):
            add_polynomials(total[run], np.array(covariates) @ slopes)
    return total


def variance(recipe: Recipe, places: Places, arrays: Arrays) -> Array:
    """In units of the noise variance. Slices with the same stations share their pattern."""
    method = recipe.method
    sites = recipe.sites(arrays)
    wanted = recipe.wanted(arrays)
    all_used = _flat(arrays["used"])
    all_exact = _flat(arrays["exact"])
    variances = np.full((len(all_used), method.components * places.size), np.nan)
    for span in runs_alike(len(variances), *wanted):
        given_stations = FieldVariance(method, places, _columns(wanted, span.start, places.size))
        in_span = np.zeros_like(all_used)
        in_span[span] = all_used[span]
        for run, which, network in sites.runs_in_place(in_span):
            features = method.kernel.station_features(network) if method.smoothing else None
            used = in_span[run][:, which]
            exact = all_exact[run][:, which]
            weights = sites.weights(run)[:, which]
            for same in runs_alike(len(used), used, exact, weights):
                if (some := used[same.start]).any():
                    reporting = replace(network, weights=weights[same.start])[some]
                    pattern = given_stations(reporting, exact[same.start, some], features and features[some])
                    variances[run][same] = pattern
    return variances


def mean_variance(recipe: Recipe, places: Target, arrays: Arrays) -> Array:
    """Of Σ shares × values over each region's places, as (slice, component, region), in units of the noise variance."""
    method = recipe.method
    sites = recipe.sites(arrays)
    wanted = recipe.wanted(arrays)
    lat, lon = places.flat()
    shares = np.nan_to_num(_flat(arrays["shares"]))
    used = _flat(arrays["used"])
    exact = _flat(arrays["exact"]) & used
    regions = np.zeros(places.size, int) if places.regions is None else places.regions
    variances = np.zeros((len(used), method.components, regions[-1] + 1))
    variances[~used.any(axis=1)] = np.nan
    for span in runs_alike(len(used), *wanted):
        if not (inside := shares[span].any(axis=0)).any():
            continue
        present, numbers = np.unique(regions[inside], return_inverse=True)
        nodes = Network.at(lat[inside], lon[inside], covariates=_columns(wanted, span.start, places.size)[inside])
        of_regions = RegionalVariance(method, nodes, numbers, shares[span][:, inside])
        in_span = np.zeros_like(used)
        in_span[span] = used[span]
        for run, which, network in sites.runs_in_place(in_span):
            rows = run.start + np.flatnonzero(in_span[run].any(axis=1))
            cells = np.ix_(rows, which)
            reporting = Reporting(network, sites.weights(rows)[:, which], used[cells], exact[cells])
            variances[np.ix_(rows, np.arange(method.components), present)] = of_regions(rows - span.start, reporting)
    if "common" not in arrays:
        return variances
    common, share = arrays["common"].T[..., None, None]
    totals = np.array([np.bincount(regions, row) for row in shares])[:, None]
    return (1 - share) * variances + common * totals**2


def refitted(recipe: Recipe, places: Places, arrays: Arrays) -> Array:
    """The values of fits that are made here and now, to `reports`. The method has the station form."""
    sites = recipe.sites(arrays)
    reports = _flat(arrays["reports"])
    alpha = np.zeros(reports.shape)
    trend = np.full((len(reports), 1 + len(recipe.covariates)), np.nan)
    for run, which, network in sites.runs(sites.placed & np.isfinite(reports)):
        given = reports[run][:, which]
        given = without_copies(network.sites, given, np.zeros(given.shape, bool), recipe.method.twin_km)
        fits = solve_slices(recipe.method.solver(network), given)
        alpha[run, which] = fits.alpha
        trend[run] = fits.trend
    return (wind if recipe.method.wind else values)(recipe, places, {**arrays, "alpha": alpha, "trend": trend})


def beside_exact(radius_km: float, places: Places, arrays: Arrays) -> Array:
    """The share of the noise that a report has: none at an exact station, and all from this far away."""
    lat = arrays["lat"]
    lon = arrays["lon"]
    exact = arrays["exact"]
    shares = np.ones((len(exact), places.size))
    radius = radius_km / EARTH_RADIUS_KM
    for run in runs_alike(len(exact), lat, lon, exact):
        if (marked := exact[run.start]).any():
            tree = KDTree(unit_vectors(lat[run.start, marked], lon[run.start, marked]))
            shares[run] = np.minimum(tree.query(places.points, distance_upper_bound=radius)[0] / radius, 1) ** 2
    return shares


def mixed_numbers(seed: tuple[int, ...], arrays: Arrays, sizes: Sequence[int]) -> list[Array]:
    """Standard normal numbers (slice, size), for the noise and for the field.

    Each vector that they are mixed from depends only on the seed, the member, the stream and its own number.
    """
    mixed = [np.zeros((len(arrays["member"]), size)) for size in sizes]
    pairs = np.unique(np.c_[arrays["member"], arrays["stream"]], axis=0, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(pairs == pair) for pair in range(pairs.max() + 1)):
        key = [*seed, int(arrays["member"][rows[0]]), int(arrays["stream"][rows[0]])]
        for part, size in enumerate(sizes):
            weights = arrays["weights"][rows, part]
            row, entry = np.nonzero(weights)
            numbers, columns = np.unique(arrays["numbers"][rows][row, entry], return_inverse=True)
            mixing = np.zeros((len(rows), len(numbers)))
            mixing[row, columns] = weights[row, entry]
            for some in batches(len(numbers), max(size, 1), 2**22):
                vectors = [
                    np.random.default_rng([*key, part, number]).standard_normal(size) for number in numbers[some]
                ]
                mixed[part][rows] += mixing[:, some] @ np.array(vectors)
    return mixed


def draws(recipe: Recipe, lengths: Mapping[str, int], seed: tuple[int, ...], arrays: Arrays) -> Array:
    """The arrays of each member's error, end to end."""
    ends = np.cumsum(list(lengths.values()))
    used = arrays["used"]
    errors = np.zeros((len(used), ends[-1]))
    noise, prior = mixed_numbers(seed, arrays, (used.shape[1] + 1, prior_size(recipe.method)))
    common, share = arrays.get("common", np.zeros((len(used), 2))).T
    of_all_sites = noise[:, -1] * np.sqrt(common / (1 - share))
    sites = recipe.sites(arrays)
    # Slices that share a solver may differ in their weights, unless a station is exact or there is no penalty.
    for rows, which, network in sites.groups(used, arrays["exact"] | (recipe.method.smoothing is None)):
        cells = np.ix_(rows, which)
        weights = sites.weights(rows)[:, which]
        reported = np.where(used[cells], noise[cells] / weights**0.5 + of_all_sites[rows, None], np.nan)
        drawn = draw_errors(
            recipe.method, network, weights, arrays["exact"][cells] & used[cells], reported, prior[rows]
        )
        for name, start, end in zip(lengths, [0, *ends[:-1]], ends, strict=True):
            if name in BY_SITE:
                errors[np.ix_(rows, start + which)] = drawn[name]
            else:
                errors[rows, start:end] = _flat(drawn[name])
    return errors * (arrays["level"] * np.sqrt(1 - share))[:, None]
