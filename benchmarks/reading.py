"""Reading many small files beside a bare pandas loop, and one GHCN-Monthly file of full size. All data are made up.

Usage: python benchmarks/reading.py
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import geosph

GSOD_COLUMNS = ["TEMP", "DEWP", "SLP", "STP", "VISIB", "WDSP", "MAX", "MIN", "PRCP"]


def write_gsod(folder, stations=356):
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", "2020-12-31").strftime("%Y-%m-%d")
    for i in range(stations):
        table = {"STATION": f"{i:06d}99999", "DATE": days, "LATITUDE": i / 5, "LONGITUDE": i / 3, "ELEVATION": 12.0}
        table["NAME"] = f"STATION {i}, ZZ"
        for name in GSOD_COLUMNS:
            table[name] = [f"{value:6.1f}" for value in rng.uniform(0, 90, len(days))]
            table[f"{name}_ATTRIBUTES"] = "24" if name not in ("MAX", "MIN", "PRCP") else "*"
        table |= {"MXSPD": " 12.0", "GUST": "999.9", "SNDP": "999.9", "FRSHTT": "010000"}
        pd.DataFrame(table).to_csv(folder / f"{i}.csv", index=False, quoting=1)


def write_with_facts(folder, stations=300):
    """Ten years of days in each, under the station's id and position."""
    rng, days = np.random.default_rng(0), pd.date_range("2011", "2020-12-31").strftime("%Y-%m-%d")
    for i in range(stations):
        table = pd.DataFrame({"date": days, **{name: rng.uniform(0, 30, len(days)) for name in ("tx", "tn", "rr")}})
        facts = f"Station: S{i}\nLatitude: {i / 5}\nLongitude: {i / 3:.3f}\nElevation: {i} m\n"
        (folder / f"{i}.txt").write_text(facts + table.round(1).to_csv(index=False))


def write_ghcn(path, stations=27_000, years=52):
    """Records that start between 1850 and 1970, with a twentieth of their months missing."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((1000, 12)) < 0.05, -9999, rng.integers(-2000, 3000, (1000, 12)))
    tails = ["".join(f"{value:5d}  k" for value in row) for row in values]
    with open(path, "w") as data, open(path.with_suffix(".inv"), "w") as inventory:
        for i, first in enumerate(rng.integers(1850, 1971, stations)):
            inventory.write(f"ZZM{i:08d} {rng.uniform(-80, 80):8.4f} {rng.uniform(-180, 180):9.4f}  100.0 PLACE_{i}\n")
            data.writelines(f"ZZM{i:08d}{year}TAVG{tails[(i + year) % 1000]}\n" for year in range(first, first + years))


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def beside_pandas(what, folder, pattern, skiprows=0):
    ours, bare = [], []
    for _ in range(5):
        ours.append(seconds(lambda: geosph.open_observations(folder / pattern)))
        bare.append(seconds(lambda: [pd.read_csv(path, skiprows=skiprows) for path in folder.glob(pattern)]))
    print(f"{what}: {np.median(ours):.2f} s, {np.median(ours) / np.median(bare):.1f} times a pandas.read_csv loop")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_gsod(folder)
        beside_pandas("356 GSOD files", folder, "*.csv")
        write_with_facts(folder)
        beside_pandas("300 files with facts above ten years of days", folder, "*.txt", skiprows=4)
        write_ghcn(folder / "ghcnm.dat")
        program = "import sys, geosph; print(int(geosph.open_observations(sys.argv[1]).TAVG.count()), 'reports')"
        took = seconds(lambda: subprocess.run([sys.executable, "-c", program, folder / "ghcnm.dat"], check=True))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(f"GHCN-Monthly, 27,000 stations and 1.4 million lines: {took:.1f} s, {peak:.2f} GiB")


if __name__ == "__main__":
    main()
