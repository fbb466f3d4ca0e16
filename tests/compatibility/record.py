"""Record what a release promises: its interface, and saved fits with all that they give.

Run it with that release installed: python tests/compatibility/record.py FOLDER. The records are never made again.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import click
import numpy as np
import xarray as xr

import geosph
from geosph.cli import main

# The other kinds of fit are saved as they were before, and so the earlier records stand for them.
TUNED_ANEW = ("tuned", "closed", "history", "background", "wind", "staggered", "floats", "breaks")
PLACES = {"lat": np.array([-90.0, -31.5, 0.0, 47.3, 62.0]), "lon": np.array([0.0, 179.0, -60.0, 8.5, 300.0])}


def parameters(function):
    """Name, kind and default of each."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def python_interface():
    interface = {}
    for module in (geosph, geosph.core):
        for name in module.__all__:
            thing = getattr(module, name)
            # These are made by a fit, never by their constructors.
            is_result = name in ("Reconstruction", "Reconstructions", "Wind")
            interface[f"{module.__name__}.{name}"] = [] if is_result else parameters(thing)
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                for member in (member for member in dir(thing) if not member.startswith("_")):
                    interface[f"{module.__name__}.{name}.{member}"] = parameters(getattr(thing, member))
    return interface


def command_line():
    """For each command and flag: its choices, and whether it is required, repeatable, or takes no value."""
    return {
        name: {
            flag: {
                "choices": list(getattr(option.type, "choices", ())),
                "required": option.required,
                "multiple": option.multiple,
                "is_flag": isinstance(option, click.Option) and option.is_flag,
            }
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
        }
        for name, command in main.commands.items()
    }


def results(fitted):
    """All that a saved fit must go on giving, as one Dataset."""
    if isinstance(fitted, geosph.Reconstructions):
        grid = fitted.to_grid(30, uncertainty=True)  # in which its fields are kept in order
        return xr.Dataset({f"grid_{name}": variable.variable for name, variable in grid.data_vars.items()})
    derived = "derived" in repr(fitted)
    covariates = {"covariates": {"h": 0.5}} if "elevation, h" in repr(fitted) else {}
    options = {
        "uncertainty": not derived or any(word in repr(fitted) for word in ("anomaly", "over the last")),
        **covariates,
    }
    parts = {
        "points": fitted.at(**PLACES, **options),
        "grid": fitted.to_grid(30, max_distance_km=4000, **options),
        "diagnostics": fitted.diagnostics,
    } | ({} if derived else {"stations": fitted.stations})
    if "closed form" in repr(fitted):
        parts["town"] = fitted.to_grid(0.1, region="auto", **options)
    elif isinstance(fitted, geosph.Wind):
        parts["vorticity"] = fitted.vorticity().at(**PLACES)
    else:
        with warnings.catch_warnings(action="ignore", category=geosph.GeosphWarning):  # they may be a projection's
            parts["mean"] = fitted.global_mean(**covariates).to_dataset()
            parts["harmonics"] = fitted.coefficients[..., :100].to_dataset(name="first")
    return xr.Dataset(
        {
            f"{part}_{name}": ([f"{part}_{dim}" for dim in variable.dims], variable.values)
            for part, dataset in parts.items()
            for name, variable in dataset.data_vars.items()
        }
    )


def reports(count, slices=2):
    rng = np.random.default_rng(count)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)
    height, other = rng.exponential(500, count), rng.normal(size=count)
    field = 30 + 10 * np.cos(np.radians(lat)) * np.sin(np.radians(2 * lon)) - 0.005 * height + other
    values = field + np.arange(slices)[:, None] + rng.normal(0, 0.3, (slices, count))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[0, 5] = 99.9
    return xr.Dataset(
        {"tas": (("time", "station"), values, {"units": "degC"}), "h": ("station", other)},
        {
            "time": xr.date_range("2020", periods=slices, freq="MS"),
            "station": [f"s{i}" for i in range(count)],
            "lat": ("station", lat),
            "lon": ("station", lon),
            "elevation": ("station", height),
        },
    )


def fits():
    obs, plain = reports(60), geosph.Smoothing(penalty=0.02, zonal=1, degree=10)
    rich = geosph.Smoothing(penalty=0.02, zonal=1, terrain=0.3, degree=24)
    sloped = geosph.Smoothing(penalty=0.02, slopes=((400.0, 1e-7), (0.0, 0.01)), degree=6)
    levels = xr.concat([obs.tas, obs.tas - 9], xr.DataArray([850, 500], dims="level", name="level")).to_dataset()
    calendar = xr.date_range("2000", periods=2, calendar="360_day", use_cftime=True)
    drift = xr.DataArray([0.0, 3.0], dims="time")
    moving = obs.assign_coords(lon=obs.lon + drift, lat=obs.lat + 0 * drift)
    return {
        "unsmoothed": geosph.fit(obs, "tas", smoothing=0, degree=3, exact=["s0", "s1"], weights=np.arange(1, 61)),
        "tuned": geosph.fit(reports(60, 1), "tas", exact=["s0"], degree=30),
        "patches": geosph.fit(reports(450, 1).astype("f4"), "tas", smoothing=rich, exact=["s0"]),
        "covariates": geosph.fit(obs, "tas", smoothing=sloped, covariates=["elevation", "h"]),
        "sqrt": geosph.fit(obs, "tas", smoothing=plain, transform="sqrt"),
        "log": geosph.fit(obs, "tas", smoothing=plain, transform="log", covariates=["elevation"]),
        "levels": geosph.fit(levels, "tas", smoothing=plain),
        "cftime": geosph.fit(obs.assign_coords(time=calendar), "tas", smoothing=plain),
        "moving": geosph.fit(moving, "tas", smoothing=plain),
        "derived": geosph.fit(obs, "tas", smoothing=plain).isel(time=1).truncate(5).laplacian(),
    }


def fits_since_format_2():
    obs, years = reports(60), reports(30, 8).assign_coords(time=xr.date_range("2001", periods=8, freq="YS"))
    town = obs.assign_coords(lat=47 + obs.lat / 400, lon=8 + obs.lon / 400)
    history = geosph.fit(years, "tas", history=True, covariates=["elevation"], exact=["s0"], degree=12)
    guess = geosph.fit(obs, "tas", degree=2).to_grid(20).tas
    rain = obs.assign(tas=(obs.tas - 28).clip(0))
    return {
        "closed": geosph.fit(town, "tas", exact=["s0", "s1"], covariates=["elevation"]),
        "history": history,
        "anomalies": history.anomalies((2001, 2004)),
        "members": geosph.fit(obs, "tas", degree=12).sample(2, seed=0),
        "bounded": geosph.fit(rain, "tas", bounds=(0, None), transform="sqrt"),
        "background": geosph.fit(obs, "tas", background=guess),
        "wind": geosph.fit_wind(obs.assign(u=obs.tas.drop_attrs() / 9 - obs.h), u="u", v="h", exact=["s0"]),
        "closed_wind": geosph.fit_wind(town.assign(u=obs.tas.drop_attrs() / 9 - obs.h), u="u", v="h"),
    }


def fits_since_format_3():
    months = reports(14, 72)
    months = months.assign_coords(lat=47 + months.lat / 60, lon=8 + months.lon / 60)
    months["tas"] = months.tas - 0.99 * np.arange(72)[:, None] + np.outer(np.arange(72) > 40, np.arange(14) == 2) * 3
    hours = reports(40, 9).assign_coords(time=xr.date_range("2020", periods=9, freq="h"))
    hours["tas"] = hours.tas.where((np.arange(9)[:, None] + np.arange(40)) % 3 == 0)
    drift = xr.DataArray(np.arange(9.0), dims="time")
    floats = hours.assign_coords(lon=hours.lon + drift, lat=hours.lat + 0 * drift)
    years = reports(30, 8).assign_coords(time=xr.date_range("2001", periods=8, freq="YS"))
    winds = years.assign(u=years.tas.drop_attrs() / 9 - years.h, v=years.tas.drop_attrs() / 20)
    hills = reports(80).assign_coords(lat=lambda own: 47 + own.lat / 90, lon=lambda own: 8 + own.lon / 90)
    with_height = geosph.Smoothing(penalty=0.02, kappa=60, closed_form=True, degree=30, height=(0, 100.0))
    homogenised = geosph.fit(months, "tas", history=True, breaks=True, degree=60)
    return {
        "breaks": homogenised,
        "yearly_anomalies": homogenised.anomalies().resample(time="YS").mean(),
        "staggered": geosph.fit(hours, "tas", time_scale="auto", exact=["s0"]),
        "floats": geosph.fit(floats, "tas", time_scale="6h"),
        "wind_history": geosph.fit_wind(winds, u="u", v="v", history=True, degree=12),
        "height": geosph.fit(hills, "tas", smoothing=with_height, covariates=["elevation"]),
    }


def fits_since_release_4():
    obs, months = reports(60, 4), reports(24, 38)
    rng = np.random.default_rng(4)
    rain = months.assign(tas=(months.tas - np.arange(38)[:, None] - 28).clip(0).round(1).assign_attrs(units="mm"))
    showers = geosph.fit(rain.isel(time=slice(3)), "tas", bounds=(0, None), exact=["s0"])
    uneven = reports(200, 3)
    uneven["tas"] += 2 * np.exp(uneven.lat.values / 40) * rng.normal(size=uneven.tas.shape)
    is_cheap = np.arange(60) % 3 == 0
    mixed = obs.assign(tas=obs.tas + 2 * is_cheap, source=("station", np.where(is_cheap, "sensor", "official")))
    axes = {"lat": np.arange(-85.0, 90, 10), "lon": np.arange(-175.0, 180, 10)}
    shrunk = {"lat": 47 + axes["lat"] / 90, "lon": 8 + axes["lon"] / 90}
    shapes = rng.normal(size=(4, 49))
    sample = geosph.core.evaluate_grid(rng.normal(size=(12, 4)) @ shapes, **axes)
    truth = geosph.core.evaluate(rng.normal(size=(4, 4)) @ shapes, lat=obs.lat.values, lon=obs.lon.values)
    patterned = obs.assign(tas=obs.tas.copy(data=truth + rng.normal(0, 0.1, truth.shape)))
    patterned = patterned.assign_coords(lat=47 + obs.lat / 90, lon=8 + obs.lon / 90)
    guess = geosph.fit(obs, "tas", degree=2).to_grid(20)[["tas"]]
    guess["orog"] = (("lat", "lon"), rng.uniform(0, 900, (9, 18)), {"standard_name": "surface_altitude", "units": "m"})
    record = geosph.fit(months.isel(time=slice(36)), "tas", history=True, covariates=["elevation"], degree=12)
    plain = geosph.fit(months, "tas", degree=12)
    extremes = obs.assign(tmin=obs.tas, tmax=obs.tas + rng.normal(0.5, 1, obs.tas.shape))
    return {
        "local_scale": geosph.fit(uneven, "tas", outliers="keep"),
        "censored": showers,
        "censored_members": showers.sample(2, seed=0),
        "censored_history": geosph.fit(rain, "tas", bounds=(0, None), history=True, degree=12).isel(time=[1, 37]),
        "networks": geosph.fit(mixed, "tas", networks=geosph.Networks("source", reference="official"), errors=0.2),
        "sample": geosph.fit(patterned, "tas", covariance=xr.DataArray(sample, {"member": range(12), **shrunk})),
        "orography": geosph.fit(obs, "tas", background=guess, covariates=["elevation"]),
        "extended": record.extend(months.isel(time=slice(36, None))),
        "rolling": plain.rolling(time=3).mean().isel(time=[1, 37]),
        "percentiles": plain.percentiles().isel(time=[1, 37]),
        "spi": geosph.fit(rain.isel(time=slice(0, None, 12)), "tas", bounds=(0, None), transform="sqrt").spi(),
        "several": geosph.fit(extremes, ["tmin", "tmax"], degree=12),
    }


def record(folder):
    folder.mkdir(parents=True)
    interface = {"python": python_interface(), "commands": command_line()}
    lines = [f"{json.dumps(part)}: {json.dumps(names)}" for part, names in interface.items()]
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")
    earlier = fits() | fits_since_format_2() | fits_since_format_3()
    for name, fitted in ({name: earlier[name] for name in TUNED_ANEW} | fits_since_release_4()).items():
        fitted.save(folder / f"{name}.nc")
        expected = results(geosph.load_reconstruction(folder / f"{name}.nc"))
        np.savez_compressed(folder / f"{name}.npz", **{key: v.values for key, v in expected.items()})
    geosph.write_netcdf(fits()["cftime"].to_grid(30, uncertainty=True), folder / "grid.nc4")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
