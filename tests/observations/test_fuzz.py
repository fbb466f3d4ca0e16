"""Whatever is cut, swapped or inserted, the result is a Dataset or a GeosphError."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import archive_samples as samples
import numpy as np
import pytest
import xarray as xr
from support import series

from geosph import GeosphError

TRIALS = int(os.environ.get("GEOSPH_FUZZ_TRIALS", 25))
PIECES = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b" ",
    b"\t",
    b"#",
    b"-",
    b"9999",
    b"1e999",
    b"T",
    b"\xff",
    b"nan",
    b":",
    b"{",
    b"0",
]
TEXTS = {
    "table": "id,time,lat,lon,elev,tas\n,,deg,deg,m,K\na,2020-01-01T06:00+01:00,1.5,2,9,280\nb,2020-02-13,3N,4W,,281\n",
    "parts": "#id year month day hour lat lon t\na 2020 1 2 3 1.5 2.5 7\nb 2020 2 3 4 3.5 4.5 MM\n",
    "elements": "id;lat;lon;date;element;value\na;1,5;2;1.1.2020;TX;3\na;1,5;2;1.1.2020;TN;1\na;1,5;2;13.1.2020;TN;T\n",
    "wide": "id,lat,lon,2020-01,2020-02\na,1,2,3,4\nb,5,6,7,8\n",
    "by station": "date,a,b\nlat,1,2\nlon,3,4\n2020-01-01,5,6\n",
    "facts": "Station: A\nLat: 52°18'N\nLänge: 4,5 O\nHöhe: 1.204 m\nTime zone: CET\n\ndate;t\n2020-01-01 "
    "06:00;1,5\n\nSee also: x\n",
    "two lines": "Id,Latitude,Longitude,Time Zone\n7,1.5,2.5,-7\nYear,Month,Dom,Std,t\n2020,1,1,0,3\n2020,1,1,6,4\n",
    "sentence": "At 52.5N 1.8W, 96 m amsl\n yyyy mm tmax rain\n         degC   mm\n 1990  1  8.5*  ---\n 1990  2  "
    "9.5  3.0 Provisional\n",
    "units": "id,lat,lon,elev,t (0.1 degC),value,unit\na,1,2,400 ft,(7.1),3,degF\nb,3,4,5 m,12#,4,K @ 273.15\n",
    **{name: getattr(samples, name) for name in ("GSOD", "ISD", "KNMI", "GEOJSON", "BY_STATION")},
}
PAIRS = {
    "MONTHLY": (samples.MONTHLY, samples.INVENTORY),
    "DAILY": (samples.DAILY, samples.DAILY_LIST),
    "BY_YEAR": (samples.BY_YEAR, samples.DAILY_LIST),
    "DWD": (samples.DWD, samples.DWD_LIST),
}


def mangled(content, rng):
    for _ in range(rng.integers(1, 4)):
        i, j = np.sort(rng.integers(len(content) + 1, size=2))
        piece = PIECES[rng.integers(len(PIECES))]
        content = [
            content[:i],
            content[:i] + content[j:],
            content[:i] + piece + content[i:],
            content[:i] + piece + content[i + 1 :],
            content[:i] + content[j:] + content[i:j],
        ][rng.choice(5, p=[0.08, 0.1, 0.36, 0.36, 0.1])]
    return content


def opens_or_refuses(read, *contents, **options):
    with suppress(GeosphError):
        assert isinstance(read(*contents, **options).load(), xr.Dataset)


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize("name", [*TEXTS, *PAIRS])
def test_text(read, name):
    rng = np.random.default_rng(len(name))
    for trial in range(TRIALS):
        contents = [text.encode() for text in PAIRS.get(name) or [TEXTS[name]]]
        contents[trial % len(contents)] = mangled(contents[trial % len(contents)], rng)
        opens_or_refuses(read, *contents, freq=[None, None, "1D"][trial % 3])


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_bundles(read, tmp_path, kind):
    (tmp_path / "files").mkdir()
    for name in "ab":
        (tmp_path / "files" / name).write_text(TEXTS["facts"].replace(": A", f": {name}"))
    whole = Path(shutil.make_archive(tmp_path / "all", kind, tmp_path / "files")).read_bytes()
    assert read(whole).sizes["station"] == 2
    rng = np.random.default_rng(0)
    for _ in range(TRIALS):
        opens_or_refuses(read, mangled(whole, rng))


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
def test_classic_netcdf(read, tmp_path):
    series(6, 3).to_netcdf(tmp_path / "whole.nc", format="NETCDF3_CLASSIC")
    rng = np.random.default_rng(0)
    for _ in range(2 * TRIALS):
        opens_or_refuses(read, mangled((tmp_path / "whole.nc").read_bytes(), rng))
