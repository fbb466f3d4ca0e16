"""Lists of stations, and advice that works when it is followed, in Python and in the shell."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import geosph
from geosph import GeosphError, open_observations, open_stations
from geosph.cli import main

REPORTS = "id;tas\nA;1\nB;2\n"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("obs.csv").write_text(REPORTS)


def inspect(*words):
    result = CliRunner().invoke(main, ["inspect", *words], catch_exceptions=False)
    return result.exit_code, " ".join(result.output.split())


def test_a_list_takes_options_of_its_own_and_is_protected():
    Path("sites.txt").write_text("A|Polder, North|52-18N|355.5|-4\nB|Alto|33-27S|070-42W|520\n")
    sites = open_stations("sites.txt", names=["id", "name", "lat", "lon", "elevation"])
    assert list(sites) == ["station", "lat", "lon", "elevation", "name"]
    obs = open_observations("obs.csv", stations=sites, station_id="id")
    assert_allclose([obs.lat, obs.lon, obs.elevation], [[52.3, -33.45], [-4.5, -70.7], [-4, 520]])
    with pytest.raises(GeosphError, match="sites"):
        geosph.write_netcdf(obs, "sites.txt")


def test_a_projected_list_is_converted_once():
    sites = open_stations(pd.DataFrame({"id": ["A", "B"], "x": [5e5, 5e5], "y": [0, 1e5]}), crs="EPSG:32631")
    assert_allclose(open_observations("obs.csv", stations=sites).lon, 3)


@pytest.mark.parametrize(
    "text",
    [
        "id;lat;lon;elevation\nA;46;8;1,204\nB;47;9;1,013\n",
        "A,46.5,8.1,3\nB,47.2,9.3,4\n",
        "id,lat,latitude,lon\nA,46.5,46,8\nB,47.2,47,9\n",
        "id,lat,lon,elevation (hPa)\nA,46.5,8,900\nB,47.2,9,950\n",
    ],
)
def test_the_advice_for_a_list_works(text):
    Path("sites.csv").write_text(text)
    with pytest.raises(GeosphError, match="open_stations") as refusal:
        open_observations("obs.csv", stations="sites.csv")
    keyword, value, flag = re.search(r"(\w+)=(\S+|\[.*?\]) \((--stations-.*?)\)", str(refusal.value)).groups()
    sites = open_stations("sites.csv", **{keyword: ast.literal_eval(value)})
    assert list(open_observations("obs.csv", stations=sites).tas[0]) == [1, 2]
    code, output = inspect("obs.csv", "--stations", "sites.csv")
    assert (code, flag in output) == (1, True)
    assert inspect("obs.csv", "--stations", "sites.csv", *shlex.split(flag))[0] == 0


def test_the_new_layouts_from_the_shell():
    rows = "".join(f"2021,3,1,{hour},{depth},1\n" for hour in (3, 4) for depth in (5, 10))
    Path("A_x.csv").write_text("a,b,c,d,z,t\n" + rows)
    Path("sites.csv").write_text("id,lat,lon\nA,1,2\n")
    options = "--stations sites.csv --path-pattern {station}_{}.csv --time a,b,c,d --along z --clock +01:00"
    code, output = inspect("A_x.csv", *options.split())
    assert (code, "2021-03-01 02:00" in output, "Z 2" in output) == (0, True, True), output
    assert "give --stations" in inspect("obs.csv", "--stations-decimal", ".")[1]


def test_inspect_counts_lists_and_ships():
    Path("sites.csv").write_text("id,lat,lon,elevation\nA,1,2,3\nB,3,4,5\n")
    assert "Stations 2" in inspect("sites.csv")[1]
    number = np.arange(3000)
    ships = {"id": number + 7, "time": np.datetime64("2015-01-01") + number // 2, "lat": number / 50, "lon": 0, "t": 1}
    pd.DataFrame(ships).to_csv("ships.csv", index=False)
    assert "Stations 3,000 Slices" in inspect("ships.csv")[1]
