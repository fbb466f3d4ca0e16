"""How time and peak memory grow, each as a ratio between two runs in processes of their own. Needs Linux.

Usage: python benchmarks/scaling.py [slices] [cores] [rows] [forms] [large [STATIONS.csv]]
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
from geosph.core.solvers import penalised

rng = np.random.default_rng(0)
# The peak of the command itself: its rusage would start from this process's size.
RUNNER = """
import atexit, re, sys
from geosph.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def command(line, cores=None):
    """Seconds and peak GiB of one geosph command."""
    start, pin = time.perf_counter(), cores and (lambda: os.sched_setaffinity(0, range(cores)))
    done = subprocess.run(
        [sys.executable, "-c", RUNNER, *line.split()], capture_output=True, text=True, preexec_fn=pin, check=True
    )
    return np.array([time.perf_counter() - start, int(done.stdout.split()[-1]) / 2**20])


def show(label, first, second):
    print(
        f"| {label} | {first[0]:.0f} s, {first[1]:.2f} GiB | {second[0]:.0f} s, "
        f"{second[1]:.2f} GiB | {second[0] / first[0]:.2f} |",
        flush=True,
    )


def write_series(stations, count):
    lat, lon = land_network(stations, rng)
    as_dataset(lat, lon, reported(np.resize(weather(lat, lon, 20, rng), (count, stations)), 0.15, rng)).to_netcdf(
        "in.nc"
    )


def slices():
    runs = []
    for count in (200, 2000):
        write_series(1000, count)
        runs.append(command("fit in.nc --degree 90 -o out.nc"))
    show("200 and 2,000 slices, file to file", *runs)


def cores():
    for count in (256, 1024):
        write_series(3000, count)
        show(f"Two cores and one, {count:,} slices", *(command("fit in.nc -o out.nc", cores) for cores in (2, 1)))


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
    """The same slice, at the size where the solver changes form, solved both ways."""
    lat, lon = np.c_[land_network(8000, rng), uniform(2000, rng)]
    truth = weather(lat, lon, 1, rng)
    obs = as_dataset(lat[:8000], lon[:8000], reported(truth[:, :8000], 0, rng))
    smoothing, fields = geosph.fit(obs, "f", degree=240).smoothing, []
    for form, penalised.DENSE_STATIONS in (("dense", 8000), ("iterative", 7999)):
        field = geosph.fit(obs, "f", smoothing=smoothing).at(lat=lat[8000:], lon=lon[8000:]).f
        seconds = timed(field.load)
        fields.append(field.values)
        print(f"{form}: {seconds:.1f} s, RMS error {np.std(field.values - truth[:, 8000:]):.4f}")
    print(f"RMS difference {np.std(fields[0] - fields[1]):.1e}")


def large():
    listed = [argument for argument in sys.argv[1:] if argument.endswith(".csv")]
    network = geosph.open_observations(listed[0]) if listed else None
    lat, lon = (network.lat.values, network.lon.values) if listed else land_network(27_585, rng)
    as_dataset(lat, lon, reported(weather(lat, lon, 120, rng), 0.25, rng)).to_netcdf("in.nc")
    np.savetxt("ids.txt", rng.choice(geosph.core.fekete_points(lat=lat, lon=lon, degree=22), 500, replace=False), "%d")
    seconds, memory = command("fit in.nc --exact ids.txt -o out.nc")
    print(f"{len(lat):,} stations, 500 exact, 120 slices with 25% gaps: {seconds:.0f} s, {memory:.2f} GiB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    sys.argv = [os.path.abspath(argument) if argument.endswith(".csv") else argument for argument in sys.argv]
    cases = {case.__name__: case for case in (slices, cores, rows, forms, large)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in [name for name in sys.argv[1:] if name in cases] or cases:
            cases[name]()
