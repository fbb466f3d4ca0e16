"""Accuracy on the bundled data, beside SciPy's RBFs, PyKrige and GPBoost.

Usage: python benchmarks/accuracy.py [skill] [regions] [screening] [variance] [local]
"""

import sys
import warnings
from dataclasses import replace

import gpboost
import numpy as np
from common import cartesian, sample
from pykrige.ok import OrdinaryKriging
from scipy.interpolate import RBFInterpolator

import geosph
from geosph.core.solvers import variance
from geosph.core.sphere import unit_vectors

LAPSE_RATE = -0.0065


def reports(name, variable, most=3000, time=0):
    """One slice, with no repeated position, thinned at random to what PyKrige can take."""
    obs = sample(name).isel(time=[time])
    obs = obs.dropna("station", subset=[n for n in (variable, "elevation") if n in obs.variables])
    distinct = np.unique(np.c_[obs.lat, obs.lon], axis=0, return_index=True)[1]
    return obs.isel(station=np.random.default_rng(0).permutation(distinct)[:most])


def peer_predictions(train, values, test):
    here, there = cartesian(train.lat.values, train.lon.values), cartesian(test.lat.values, test.lon.values)
    for kernel, smoothing in (("linear", 1e-2), ("thin_plate_spline", 1e-3)):
        yield f"RBF {kernel}", RBFInterpolator(here, values, kernel=kernel, smoothing=smoothing)(there)
    kriging = OrdinaryKriging(train.lon % 360, train.lat, values, "exponential", coordinates_type="geographic")
    yield "PyKrige", np.asarray(kriging.execute("points", test.lon.values % 360, test.lat.values)[0])
    sparse = {"gp_approx": "vecchia", "num_neighbors": 20} if len(here) > 800 else {}
    for shape in (0.5, 1.5):
        model = gpboost.GPModel(gp_coords=6371 * here, cov_function="matern", cov_fct_shape=shape, **sparse)
        model.fit(y=values, X=np.ones((len(here), 1)))
        yield "GPBoost", model.predict(gp_coords_pred=6371 * there, X_pred=np.ones((len(there), 1)))["mu"]


def compare(label, obs, variable, *, elevation=False, blocks=False, folds=1):
    """Mean absolute error at a fifth of the stations, drawn singly or in 20° boxes; or at several fifths in turn."""
    group = (obs.lat // 20 * 18 + obs.lon // 20).values.astype(int) if blocks else np.arange(obs.sizes["station"])
    fold, errors, inside = np.random.default_rng(1).permutation(np.ptp(group) + 1)[group - group.min()] % 5, [], []
    for k in range(folds):
        train, test = obs.isel(station=fold != k), obs.isel(station=fold == k)
        fitted = geosph.fit(train, variable, covariates=["elevation"] * elevation).compute()
        heights = {"elevation": test.elevation} if elevation else None
        ours = fitted.at(lat=test.lat, lon=test.lon, covariates=heights, uncertainty=True).isel(time=0)
        before, after = (LAPSE_RATE * part.elevation.values if elevation else 0 for part in (train, test))
        names, peers = zip(*peer_predictions(train, train[variable].values[0] - before, test), strict=True)
        errors.append(np.abs(np.array([ours[variable], *(np.array(peers) + after)]) - test[variable].values[0]))
        inside.append(
            errors[-1][0] < 1.96 * np.hypot(ours[f"{variable}_std"].values, fitted.diagnostics.noise_std.item())
        )
    ours, *peers = np.hstack(errors).mean(axis=1)
    best, name = min(zip(peers, names, strict=True))
    print(
        f"| {label} | {ours:.3g} | {best:.3g} ({name}) | {ours / best:.2f} | {np.hstack(inside).mean():.0%} |",
        flush=True,
    )


def skill():
    tas, ships = reports("synop", "tas", most=None), reports("ships", "tas", time=6)
    europe = tas.isel(station=(abs(tas.lat - 50) < 14) & (abs(tas.lon - 10) < 20))
    compare("SYNOP temperature, K", tas.isel(station=slice(3000)), "tas")
    compare("The same with elevation", tas.isel(station=slice(3000)), "tas", elevation=True)
    compare("The same in 20° blocks, no elevation", tas.isel(station=slice(3000)), "tas", blocks=True)
    compare("Europe alone, K", europe, "tas")
    compare("Europe alone with elevation", europe, "tas", elevation=True)
    compare("SYNOP pressure, hPa", reports("synop", "mslp"), "mslp")
    compare("500 hPa height, m", reports("radiosondes", "z500"), "z500")
    compare("500 hPa temperature, K", reports("radiosondes", "t500"), "t500")
    compare("Ship temperature, July, °C", ships, "tas")
    compare("Ship pressure, July, hPa", reports("ships", "mslp", time=6), "mslp")


def regions():
    for name, variable, lat, lon, size in (
        ("Switzerland", "tas", 46.8, 8.2, 1.5),
        ("The Low Countries", "tas", 51.8, 5, 2),
        ("Britain", "mslp", 54, -3, 4.5),
        ("Japan", "tas", 36, 137, 6),
        ("New Zealand and eastern Australia", "mslp", -35, 160, 18),
    ):
        obs = reports("synop", variable, most=None)
        obs = obs.isel(station=(abs(obs.lat - lat) < size) & (abs(obs.lon - lon) < size / np.cos(np.radians(lat))))
        compare(
            f"{name}, {obs.sizes['station']} stations, {'K' if variable == 'tas' else 'hPa'}", obs, variable, folds=5
        )
        if name == "Switzerland":
            compare("The same with elevation", obs, variable, elevation=True, folds=5)


def screening():
    """Errors planted in 3,000 SYNOP temperatures. A false alarm is a report rejected only once they are there."""
    obs, rng = reports("synop", "tas"), np.random.default_rng(2)
    clean = geosph.fit(obs, "tas").stations.rejected.values[0]
    print(f"Rejected with nothing planted: {clean.sum()} of {len(clean)}")
    points, celsius = cartesian(obs.lat.values, obs.lon.values), obs.tas.values[0] - 273.15
    nearness = points @ points.T
    some = rng.choice(len(points), 60, replace=False)
    flipped = rng.choice(np.flatnonzero(abs(celsius) > 10), 60, replace=False)
    for label, where, shift in (
        ("Off by 10 K", some, rng.choice([-10, 10], 60)),
        ("Off by 20 K", some, rng.choice([-20, 20], 60)),
        ("Wrong sign, beyond ±10 °C", flipped, -2 * celsius[flipped]),
        ("Clusters of five, off by 20 K", np.unique(np.argsort(-nearness[some[:12]])[:, :5]), 20),
        ("Every sixth of the 60 most isolated, off by 30 K", np.argsort(np.sort(nearness)[:, -2])[:60:6], 30),
        ("All of the 30 most isolated, off by 30 K", np.argsort(np.sort(nearness)[:, -2])[:30], 30),
    ):
        spoiled = obs.copy(deep=True)
        spoiled.tas.values[0, where] += shift
        rejected = geosph.fit(spoiled, "tas").stations.rejected.values[0]
        print(f"| {label} | {rejected[where].sum()} of {len(where)} | {np.delete(rejected & ~clean, where).sum()} |")


def local_scale():
    """Coverage by fifths with the scale and without; and the error if the noise of the reports followed it too."""
    for name, variable in (("synop", "tas"), ("synop", "mslp"), ("ships", "tas")):
        obs = reports(name, variable)
        smoothing = geosph.fit(obs, variable).smoothing
        local, even = (
            geosph.cross_validate(obs, variable, method="folds", smoothing=given)
            for given in (smoothing, replace(smoothing))  # a copy has the numbers alone
        )
        errors = []
        for withheld in np.arange(obs.sizes["station"]) % 5 == np.arange(5)[:, None]:
            train, test = obs.isel(station=~withheld), obs.isel(station=withheld)
            plain = geosph.fit(train, variable)
            scales = plain._field.fit.local_scale.at(unit_vectors(train.lat.values, train.lon.values))
            fits = plain, geosph.fit(train, variable, weights=scales**-2)
            guesses = [fitted.at(lat=test.lat.values, lon=test.lon.values)[variable].values for fitted in fits]
            errors.append(np.abs(guesses - test[variable].values).mean(axis=(1, 2)))
        shares = (
            ", ".join(f"{100 * share:.0f}" for share in scores.coverage_by_fifth.values) for scores in (local, even)
        )
        print(f"| {name} {variable} |", " | ".join(shares), f"| {np.divide(*np.mean(errors, axis=0)[::-1]):.3f} |")


def patch_variance():
    fitted = geosph.fit(reports("synop", "tas"), "tas").compute()
    quick = fitted.to_grid(3, uncertainty=True).tas_std.values
    variance._CORE = 10**6  # one patch, and so the exact posterior
    excess = quick / fitted.to_grid(3, uncertainty=True).tas_std.values - 1
    print(
        "Standard error over the exact one, minus 1; quantiles 0, 0.5, 0.95, 1:", np.quantile(excess, [0, 0.5, 0.95, 1])
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    cases = {
        "skill": skill,
        "regions": regions,
        "screening": screening,
        "local": local_scale,
        "variance": patch_variance,
    }
    for case in sys.argv[1:] or cases:
        cases[case]()
