"""A file for each station: facts above the table or in the name, notes below it, and many such files in one."""

import gzip
import shutil
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geosph import GeosphError, GeosphWarning, open_observations

ROWS = "date,tas\n2021-03-01,1.5\n2021-03-02,2.5\n"
# Each describes the station 0421 at 48.5°N, 3.25°W and 1,204 m.
ABOVE = {
    "keys": "Station: 0421\nLatitude: 48.5\nLongitude: -3.25\nElevation: 1,204 m\n\n",
    "cells": "Station Name,Eastfield\nClimate Identifier,0421\nLatitude,48.5\nLongitude,-3.25\nElevation,1204\n",
    "quoted": '"Station ID","0421"\n"Latitude","48.50"\n"Longitude","-3.25"\n"Elevation","1204.00"\n\n',
    "comments": "# station_id = 0421\n# lat = 48.5 ; lon = -3.25\n# altitude (m) = 1204\n# sensor height = 2 m\n",
    "one line": "# Station: 0421  Lat: 48.5N  Lon: 3.25W  Elev: 3950.131234 ft\n",
    "German": "Stationsnummer: 0421\nGeogr. Breite: 48,5\nGeogr. Länge: -3,25\nHöhe über NN: 1204 m\nMesshöhe: 2 m\n",
    "French": "Numéro de poste : 0421\nLatitude : 48°30'00\"N\nLongitude : 3°15'00\"O\nAltitude : 1 204 m\n",
    "Spanish": "Indicativo: 0421\nLatitud: 48° 30' N - Longitud: 3° 15' Oeste\nAltitud (m): 1204\n",
    "Italian": "Codice stazione;0421\nLatitudine;48,5\nLongitudine;-3,25\nQuota;1204 m s.l.m.\n",
    "Dutch": "Stationsnummer  0421\nLigging: 48.5 NB, 3.25 WL\nHoogte: 1204 m NAP\n",
    "Swedish": (
        "Stationsnamn;Stationsnummer;Mäthöjd (meter över marken)\nAbisko;0421;2.0\n\n"
        "Tidsperiod (fr.o.m);Höjd (meter över havet);Latitud (decimalgrader);Longitud (decimalgrader)\n"
        "1961-01-01 00:00:00;1204.0;48.5;-3.25\n\n"
    ),
    "two lines": "Source,Location ID,City,Latitude,Longitude,Elevation\nModel,0421,-,48.5,-3.25,1204\n",
    "two lines of spaces": "ID    LAT    LON    ALT\n0421  48.5   -3.25  1204\n\n",
    "sentence": "Station 0421\nIt stands at 48.5°N, 3.25°W, 1204 metres above sea level, with a screen at 2 m.\n",
    "a pair": "Station: 0421\nLon/Lat: -3.25, 48.5\nHeight above sea level: 1204\nHeight above ground: 2 m\n",
    "west in the key": "Station: 0421\nLatitude (deg N): 48.5\nLongitude (deg W): 3.25\nElevation (m): 1204\n",
    "colons": "Station: 0421\nLatitude: 48:30:00\nLongitude: -003:15:00\nElevation: 1204\nDate: 2021-04-01\n",
}


@pytest.mark.parametrize("rows", [ROWS, ROWS.replace(",", ";").replace("date", "Zeitpunkt"), ROWS.replace(",", "  ")])
@pytest.mark.parametrize("layout", ABOVE)
def test_facts_above_a_table(read, layout, rows):
    obs = read(ABOVE[layout] + rows)
    assert (obs.station.item(), list(obs), list(obs.time.dt.day)) == ("0421", ["tas"], [1, 2])
    assert_allclose(
        [obs.lat.item(), obs.lon.item(), obs.elevation.item(), *obs.tas[:, 0]], [48.5, -3.25, 1204, 1.5, 2.5]
    )


def write_stations(folder, count=4, below=""):
    folder.mkdir(exist_ok=True)
    for i in range(count):
        rows = "".join(f"2021-03-0{day + 1},{10 * i + day}\n" for day in range(i + 1))
        (folder / f"s{i}.csv").write_text(
            f"{'# x' * i}\n" * i + f"Station: s{i}\nLat: {i}\nLon: {2 * i}\ndate,tas\n{rows}{below}"
        )
    return np.array([[10 * i + day if day <= i else np.nan for i in range(count)] for day in range(count)])


@pytest.mark.parametrize("below", ["", "\n", "\nData are provisional, and may change.\n"])
def test_each_file_keeps_its_own_facts(tmp_path, below):
    values = write_stations(tmp_path, below=below)
    obs = open_observations(tmp_path / "*.csv")
    assert_allclose(obs.tas, values)
    assert_allclose([obs.lat, obs.lon], [[0, 1, 2, 3], [0, 2, 4, 6]])


def test_a_fault_is_named_by_its_own_file_and_line(tmp_path):
    write_stations(tmp_path)
    (tmp_path / "s9.csv").write_text("Station: s9\nLat: 1\nLon: 1\ndate,tas\n2021-03-01,1\n2021-13-45,2\n")
    with pytest.raises(GeosphError, match=r"s9\.csv: Line 6"):
        open_observations(tmp_path / "*.csv")


def test_an_o_is_east_in_german_and_refused_where_nothing_tells(read):
    assert read("Breite: 48,5 N\nLänge: 11,25 O\n" + ROWS).lon.item() == 11.25
    with pytest.raises(GeosphError, match=r"east .* or west"):
        read("48.5 N 11.25 O\n" + ROWS)


def test_the_tables_own_columns_and_a_list_come_first(read):
    above = "Name: my data\nLatitude: 10\nLongitude: 20\nElevation: 30\n"
    obs = read(above + "lat,lon,tas\n1,2,3\n4,5,6\n")
    assert (list(obs.lat), "elevation" in obs, obs.station[0]) == ([1, 4], False, "1N_2E")
    assert read(ABOVE["keys"] + ROWS, "id,lat,lon\n0421,48.512,-3.251\n").lat.item() == 48.512


def test_a_station_that_moved_is_told(read):
    with pytest.warns(GeosphWarning, match="several values"):
        obs = read("Lat 50.1 Lon -1.2 until 1990\nLat 50.2 Lon -1.2 since then\n" + ROWS)
    assert obs.lat.item() == 50.2


def test_keys_can_be_named_and_serve_a_table_with_no_header(read):
    obs = read("Sitio: X1\nphi: 1.5\nlambda: 2.5\n" + ROWS, lat="phi", lon="lambda", station_id="Sitio")
    assert (obs.station.item(), obs.lat.item(), obs.lon.item()) == ("X1", 1.5, 2.5)
    assert read("# Lat: 1.5\n# Lon: 2.5\n2021-03-01,4\n", names=["date", "tas"]).lon.item() == 2.5


def test_a_printed_history_with_units_marks_and_remarks(read):
    text = """\
Eastfield
Location: 412300E 287600N, Lat 52.48 Lon -1.82, 96 metres amsl
   yyyy  mm   tmax    rain     sun
              degC      mm   hours
   1990   1    8.5*   88.0     ---
   1990   2    9.5   101.2    70.3  Provisional
Site closed
"""
    with pytest.warns(GeosphWarning, match="Provisional"), pytest.warns(GeosphWarning, match=r"8\.5\*"):
        obs = read(text)
    assert_allclose([obs.tmax[:, 0], obs.sun[:, 0]], [[8.5, 9.5], [np.nan, 70.3]])
    assert (obs.rain.units, obs.elevation.item(), list(obs.tmax_flag[:, 0])) == ("mm", 96, ["*", ""])


TABLE = "id,lat,lon,date,tas\nA,52.1,5.2,2021-03-01,1.5\nB,53.1,5.2,2021-03-01,2.5\n"


@pytest.mark.parametrize("delimiter", ",; \t")
@pytest.mark.parametrize(
    "below",
    ["\nQuelle: Wetterdienst, Stand 1. April 2021", "Source: our own\n", "\n\nLégende\n-------\n* valeur estimée\n"],
)
def test_notes_below_a_table(read, delimiter, below):
    obs = read(TABLE.replace(",", delimiter) + below)
    assert list(obs.tas[0]) == [1.5, 2.5]
    assert any("notes below" in line for line in obs.encoding["notes"])


@pytest.mark.parametrize("last", ["C,54.1,5", "New York,54"])
def test_a_row_that_is_cut_short_is_no_note(read, last):
    with pytest.raises(GeosphError, match="truncated"):
        read(TABLE + last)


def test_path_pattern(tmp_path):
    for year in (2020, 2021):
        (tmp_path / str(year)).mkdir()
        for name, value in (("007_tx_48.5_2.25", 9), ("007_tn_48.5_2.25", 1)):
            (tmp_path / str(year) / f"{name}.csv.gz").write_bytes(gzip.compress(f"month,value\n6,{value}\n".encode()))
    obs = open_observations(tmp_path / "*/*.gz", path_pattern="{year}/{station:3}_{element}_{lat}_{lon}.csv")
    assert (obs.station.item(), obs.lon.item(), list(obs.time.dt.year)) == ("007", 2.25, [2020, 2021])
    assert_allclose([obs.tx[:, 0], obs.tn[:, 0]], [[9, 9], [1, 1]])
    with pytest.raises(GeosphError, match=r"007_tn.*does not fit"):
        open_observations(tmp_path / "*/*.gz", path_pattern="{station}.txt")
    with pytest.raises(GeosphError, match="must name"):
        open_observations(tmp_path / "*/*.gz", path_pattern="*.csv")


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_an_archive_is_read_whole(tmp_path, kind):
    values = write_stations(tmp_path / "files")
    (tmp_path / "files/._s0.csv").write_bytes(b"\0\5\26")
    (tmp_path / "files/s3.csv").write_bytes(gzip.compress((tmp_path / "files/s3.csv").read_bytes()))
    (tmp_path / "files/README.txt").write_text("Four stations.")
    with pytest.warns(GeosphWarning, match="README"):
        assert_allclose(open_observations(shutil.make_archive(tmp_path / "all", kind, tmp_path / "files")).tas, values)


def test_an_archive_may_hold_its_list_of_stations(tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files/sites.csv").write_text("id,lat,lon\nA,1,2\n")
    (tmp_path / "files/series.csv").write_text("id,date,tas\nA,2021-03-01,3\n")
    assert open_observations(shutil.make_archive(tmp_path / "all", "zip", tmp_path / "files")).lon.item() == 2


def test_max_gib_bounds_the_sum_of_an_archives_files(tmp_path):
    write_stations(tmp_path / "files", below="\n" * 50_000)
    path = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "files")
    with pytest.raises(GeosphError, match="max_gib"):
        open_observations(path, max_gib=120_000 / 2**30)


def test_a_tar_cut_between_its_files_is_refused(tmp_path, read):
    write_stations(tmp_path / "files")
    with tarfile.open(tmp_path / "all.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(tmp_path / "files", "files")
    with pytest.raises(GeosphError, match="truncated"):
        read((tmp_path / "all.tar").read_bytes()[: 5 * 512])
