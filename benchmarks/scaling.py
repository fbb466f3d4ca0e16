"""How time and peak memory grow, each as a ratio between two runs in processes of their own. Needs Linux.

Usage: python benchmarks/scaling.py [slices] [stations] [cores] [rows] [forms]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from common import as_dataset, land_network, reported, timed, uniform, weather

import geosph

rng = np.random.default_rng(0)
# The input is lazy whatever its size. The peak is the command's own: its rusage would start from this process's size.
RUNNER = """
import atexit, re, sys
import geosph.observations.opening as opening
opening.LAZY_BYTES = 0
from geosph.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""
# The quicker of two fits, and so without the imports.
FITTER = """
import timeit, geosph
obs = geosph.open_observations("in.nc")
print(sorted(timeit.repeat(lambda: geosph.fit(obs, "f").to_grid().compute(), number=1, repeat=3))[1])
"""


def last_number(code, *arguments, cores=None):
    pin = cores and (lambda: os.sched_setaffinity(0, range(cores)))
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, preexec_fn=pin, check=True)
    return float(done.stdout.split()[-1])


def command(line, cores=None):
    """Seconds and peak GiB of one geosph command."""
    start = time.perf_counter()
    peak = last_number(RUNNER, *line.split(), cores=cores)
    return time.perf_counter() - start, peak / 2**20


def show(label, first, second):
    print(
        f"| {label} | {first[0]:.0f} s, {first[1]:.2f} GiB | {second[0]:.0f} s, "
        f"{second[1]:.2f} GiB | {second[0] / first[0]:.2f} |",
        flush=True,
    )


def write_series(stations, count):
    lat, lon = land_network(stations, rng)
    mixtures = rng.normal(0, 0.2, (count, 20))
    values = (mixtures - mixtures.mean(axis=1, keepdims=True) + 1 / 20) @ weather(lat, lon, 20, rng)
    as_dataset(lat, lon, reported(values, 0.15, rng)).to_netcdf("in.nc")


def slices():
    for label, options in (("", ""), (" with a history", "--history")):
        runs = []
        for count in (500, 5000):
            write_series(1000, count)
            runs.append(command(f"fit in.nc --resolution 2 -o out.nc {options}"))
        show(f"500 and 5,000 slices of 1,000 stations{label}", *runs)


def stations():
    runs = []
    for count in (2700, 27_000):
        write_series(count, 32)
        runs.append(command("fit in.nc -o out.nc"))
    show("2,700 and 27,000 stations, 32 slices", *runs)


def cores():
    write_series(3000, 256)
    show("Two cores and one, 256 slices of 3,000 stations", *(command("fit in.nc -o out.nc", n) for n in (2, 1)))
    two, one = (last_number(FITTER, cores=n) for n in (2, 1))
    print(f"| The same in Python, without start-up | {two:.1f} s | {one:.1f} s | {one / two:.2f} |", flush=True)


def rows():
    runs = []
    for days in (200, 2000):
        (lat, lon), dates = np.round(uniform(5000, rng), 2), pd.date_range("2000", periods=days).strftime("%Y-%m-%d")
        day = pd.DataFrame(
            {"time": "@", "id": range(5000), "lat": lat, "lon": lon, "f": rng.normal(size=5000).round(1)}
        )
        header, body = day.to_csv(index=False).split("\n", 1)
        with open("in.csv", "w") as file:
            file.writelines([header + "\n", *(body.replace("@", date) for date in dates)])
        runs.append(command("inspect in.csv"))
    show("Reading one and ten million rows", *runs)


def forms():
    """Just below and just above the size at which the solver stops holding its matrix."""
    lat, lon = np.c_[land_network(8001, rng), uniform(2000, rng)]
    truth = weather(lat, lon, 1, rng)
    obs = as_dataset(lat[:8001], lon[:8001], reported(truth[:, :8001], 0, rng))
    smoothing = geosph.fit(obs, "f").smoothing
    for count in (8000, 8001):
        field = (
            geosph.fit(obs.isel(station=slice(count)), "f", smoothing=smoothing).at(lat=lat[8001:], lon=lon[8001:]).f
        )
        print(f"{count:,} reports: {timed(field.load):.1f} s, RMS error {np.std(field.values - truth[:, 8001:]):.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    cases = {case.__name__: case for case in (slices, stations, cores, rows, forms)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or cases:
            cases[name]()
