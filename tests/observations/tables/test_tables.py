import gzip
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from geosph import GeosphError, GeosphWarning, mark_exact, open_observations

CLEAN = """station,time,lat,lon,elevation,tas
01001,2020-01-01,70.5,-8.67,9,-3.4
NA,2020-01-01,-48.15,11.25,1200,12.5
Tromsø,2020-01-01,69.75,170,8,0.25
01001,2020-02-13,70.5,-8.67,9,-4.1
NA,2020-02-13,-48.15,11.25,1200,
"""
HEADER, BODY = CLEAN.split("\n", 1)
SPACED = CLEAN.replace(",\n", ",MM\n").replace(",", "   ")


def dated(first, second):
    return CLEAN.replace("2020-01-01", first).replace("2020-02-13", second)


def test_clean_table(read):
    obs = read(CLEAN)
    assert list(obs.station.values) == ["01001", "NA", "Tromsø"]
    np.testing.assert_array_equal(obs.tas, [[-3.4, 12.5, 0.25], [-4.1, np.nan, np.nan]])
    np.testing.assert_array_equal(
        [obs.lat, obs.lon, obs.elevation], [[70.5, -48.15, 69.75], [-8.67, 11.25, 170], [9, 1200, 8]]
    )
    np.testing.assert_array_equal(obs.time, np.array(["2020-01-01", "2020-02-13"], "M8[D]"))


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "whitespace": SPACED,
    "hash header": "# made on Monday, by station, lat and lon\n#" + SPACED + "# end\n",
    "padding": CLEAN.replace(",", "  ,  "),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "titles": "Monthly means, by station\n\n5 results\n" + CLEAN,
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "shuffled": "\n".join([HEADER, *BODY.split()[::-1]]),
    "joined files": CLEAN.replace("Tromsø", HEADER + "\nTromsø"),
    "names": "WMO-Station ID,observation_time,Lat (deg),lng,STNELEV,tas\n" + BODY,
    "capitals": "ID,DATE,LATITUDE,LONGITUDE,Height,tas\n" + BODY,
    "0 to 360": CLEAN.replace("-8.67", "351.33"),
    "hemispheres": CLEAN.replace("70.5", "70.5N")
    .replace("-8.67", "8.67W")
    .replace("-48.15", "48°09'S")
    .replace("69.75", "69-45-00N"),
    "minus signs": CLEAN.replace(",-", ",−"),
    "a minus behind": CLEAN.replace("-8.67", "8.67-"),
    "wide digits": CLEAN.replace("12.5", "１２.５").replace("69.75", "６９.７５"),
    "a stray byte": b"Cr\xe9\xe9 lundi\n" + CLEAN.encode(),
    "offsets": dated("2020-01-01T01:00:00+01:00", "2020-02-12T19:00-0500"),
    "compact dates": dated("20200101", "20200213"),
    "day first": dated("01.01.2020", "13.02.2020"),
    "month first": dated("1/1/2020 12:00 AM", "2/13/2020 12:00 AM"),
    "month names": dated("1 Jan 2020", "Feb 13 2020"),
    "hour 24": dated("2019-12-31 24:00", "2020 02 13 00:00 UTC"),
    "parts": dated("2020,1,1,0,0", "2020,2,13,0,0").replace("time", "YYYY,MM,DD,hh,mm"),
    "date and clock": dated("2020-01-01,00:00", "2020-02-13,00:00").replace("time", "date,time"),
    **{f"missing {word}": CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "MM", "M", "NaN")},
}


@pytest.mark.parametrize("form", SAME)
def test_an_ordinary_file_equals_the_clean_one(read, form):
    xr.testing.assert_identical(read(SAME[form]), read(CLEAN))


@pytest.mark.parametrize(
    ("marker", "words"), [("-9999", "1 × -9999"), ("-999.9", "far outside"), ("VRB", "1 in 'tas' .'VRB'")]
)
def test_markers_and_stray_words_are_missing_with_a_note(read, marker, words):
    with pytest.warns(GeosphWarning, match=words):
        xr.testing.assert_identical(read(CLEAN.replace(",\n", f",{marker}\n")), read(CLEAN))


def test_a_plausible_value_is_no_marker(read):
    assert read("lat,lon,p\n0,0,1010\n1,1,999.9\n2,2,1012").p.count() == 3
    assert read("lat,lon,p\n0,0,10\n1,1,-9999\n2,2,77", missing=[77]).p.min() == -9999


def test_other_containers(read, tmp_path):
    frame = pd.read_csv(
        io.StringIO(CLEAN), dtype={"station": str}, keep_default_na=False, na_values=[""], parse_dates=["time"]
    )
    frame.to_excel(tmp_path / "table.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "table.parquet")
    for i, part in enumerate((frame[:2], frame[2:])):
        part.to_csv(tmp_path / f"part{i}.csv", index=False)
    for source in (
        frame,
        frame.set_index(["time", "station"]),
        *tmp_path.glob("table.*"),
        tmp_path / "part*.csv",
        list(tmp_path.glob("part*")),
    ):
        xr.testing.assert_identical(open_observations(source), read(CLEAN))


def test_units_and_repeated_names(read):
    obs = read("id,lat,lon,elev,t,t,p (hPa)\n,deg,deg,ft,degC,K,\na,1,2,1000,3,276,1013\n")
    assert {name: v.units for name, v in obs.items()} == {"t": "degC", "t.1": "K", "p (hPa)": "hPa"}
    assert (obs.elevation.item(), obs.sizes["time"]) == (304.8, 1)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("202007", "2020-07-01"),
        ("1850", "1850-01-01"),
        ("1500-03", "1500-03-01"),
        ("165901", "1659-01-01"),
        ("29/02/1600 06:00", "1600-02-29T06"),
        ("2020070112", "2020-07-01T12"),
    ],
)
def test_short_times(read, cell, expected):
    assert read(f"time,lat,lon,t\n{cell},1,2,3\n").time.values[0] == np.datetime64(expected)


def test_position_identifies_a_station_with_no_id(read):
    obs = read("year,lat,lon,t\n2000,1.5,-2,3\n2000,-4,5,6\n2001,1.5,358,7\n")
    assert list(obs.station.values) == ["1.5N_2W", "4S_5E"]
    assert list(obs.t[:, 0]) == [3, 7]


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        (["Year", *(f"VALUE{i}" for i in range(1, 13))], "VALUE"),
        (["Year", *pd.date_range("2000", periods=12, freq="MS").strftime("%b")], "value"),
        (["note", *pd.date_range("2000", periods=12, freq="MS").strftime("%Y-%m")], "value"),
    ],
)
def test_wide_tables_with_positions_elsewhere(read, columns, name):
    where = "ID; Latitude; Longitude; Country\n007; 10; 20; Mali\n008; ; ;\n"
    obs = read(f"ID,{','.join(columns)}\n007,2000,{','.join(map(str, range(12)))}\n", stations=where)
    np.testing.assert_array_equal(obs.time, pd.date_range("2000", periods=12, freq="MS"))
    assert (list(obs[name][:, 0]), obs.lat.item(), obs.Country.item()) == (list(range(12)), 10, "Mali")


def test_unplaced_reports_are_dropped_and_repeats_merged(read):
    with pytest.warns(GeosphWarning) as caught:
        obs = read(CLEAN + "x,2020-01-01,-99.99,-99.99,0,1\ny,2020-01-01,,,0,1\nNA,2020-01-01,-48.15,11.25,1200,13.5\n")
    assert [str(warning.message)[:17] for warning in caught] == ["Dropped 2 of 8 re", "Merged 1 repeated"]
    assert obs.tas.sel(station="NA")[0] == 13


def test_ragged_times_ask_for_freq_and_are_binned():
    times = pd.Timestamp("2020-01-01 23:30") + pd.to_timedelta(np.arange(240) * 15, "s")
    table = pd.DataFrame({"id": range(240), "time": times, "lat": 0, "lon": np.arange(240), "t": 1.0})
    with pytest.raises(GeosphError, match=r"240 different times.*freq='1h'"):
        open_observations(table)
    assert list(open_observations(table, freq="1h").time.values) == [np.datetime64("2020-01-02")]
    assert list(open_observations(table, freq="1D").t.count("station")) == [120, 120]
    with pytest.warns(GeosphWarning, match="incomplete reports"):
        assert open_observations(table, freq="MS").sizes["time"] == 1
    assert open_observations(table, freq="exact").sizes["time"] == 240


def test_stations_that_move_keep_their_positions(read):
    obs = read(CLEAN.replace("2020-02-13,70.5", "2020-02-13,71.5"))
    assert list(obs.lat.sel(station="01001")) == [70.5, 71.5]


def test_many_ships_take_memory_in_proportion_to_their_reports():
    count = np.arange(6000)
    obs = open_observations(
        pd.DataFrame({"callsign": count, "year": 1300 + count // 12, "lat": count / 100, "lon": 0, "t": count})
    )
    assert dict(obs.t.sizes) == {"time": 500, "station": 12}
    assert obs.t.where(mark_exact(obs, ["4321"]).exact).sum() == 4321


@pytest.mark.parametrize(
    ("content", "words", "remedy"),
    [
        (dated("01/02/2020", "03/02/2020"), "Day and month cannot be told apart", {"dayfirst": True}),
        (dated("01/02/20", "13/02/20"), "time_format", {"time_format": "%d/%m/%y"}),
        (dated("43831", "43874"), "time_format", {"time_format": "days since 1899-12-30"}),
        ("lon,lat,t\n10,120,1\n20,-150,2\n30,40,3\n", "swapped", {"lat": "lon", "lon": "lat"}),
        ("lon,lat,t\n10N,20E,1\n", "swapped", {"lat": "lon", "lon": "lat"}),
        ("a,b,t\n10,20,1\n", "No latitude and longitude", {"lat": "a", "lon": "b"}),
        ("x,y,t\n530000,180000,1\n", "crs=", {"crs": "EPSG:27700"}),
        ("lat,latitude,lon,t\n10,11,20,1\n", "could each be the lat", {"lat": "latitude"}),
        ('lat,lon,p\n1.5,2,"1,013"\n', "decimals or be in thousands", {"decimal": "."}),
        (
            "id,when,lat,lon,t\n" + "".join(f"a,{1900 + i},1,2,{i}\n" for i in range(60)),
            "was not recognised",
            {"time": "when"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, words, remedy):
    with pytest.raises(GeosphError, match=words):
        read(content)
    assert read(content, **remedy).to_array().count() > 0


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (HEADER + "\n", "no rows"),
        (dated("2020.04", "2020.12"), "cannot be read as a time"),
        (CLEAN[:-14], "truncated"),
        (gzip.compress(CLEAN.encode())[:-20], "truncated"),
        (bytes(range(256)) * 9, "binary"),
        (b"PK\x03\x04 and no more", "truncated workbook"),
        ("1.5,2.5,3\n4,5,6\n", "no header"),
        (CLEAN.replace("12.5", "12,5"), "does not have the header's 6 columns"),
        (SPACED.replace("1200   12.5", "12.5"), "does not have the header's 6 columns"),
        (CLEAN.replace("70.5", "x").replace("69.75", ""), "3 of 5 reports have no usable position"),
        (dated("2020-01-01", "2020-02-30"), "'2020-02-30' in 'time' cannot be read"),
    ],
)
def test_a_broken_file_is_refused(read, content, words):
    with pytest.raises(GeosphError, match=f"table.dat: .*{words}"):
        read(content)


def test_size_limit_holds_after_unpacking(read):
    with pytest.raises(GeosphError, match="max_gib"):
        read(gzip.compress(CLEAN.encode() * 9000), max_gib=1e-4)


@pytest.mark.parametrize(
    "content",
    [
        "01001\nNA\n",
        "01001 NA",
        "01001, NA\r\n",
        "\ufeff# reference stations\n 01001  # Jan Mayen\n\n'NA'".replace("'", '"'),
        "01001 Jan Mayen\nNA somewhere\n",
        "Station ID\n01001\nNA\n",
        "name;station_id\nJan Mayen;01001\nelsewhere;NA\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_exact_lists(read, tmp_path, content, encoding):
    (tmp_path / "ids.txt").write_bytes(content.encode(encoding))
    assert list(mark_exact(read(CLEAN), tmp_path / "ids.txt").exact) == [True, True, False]
