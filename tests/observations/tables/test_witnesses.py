"""A role needs two witnesses, nothing is merged or dropped in silence, and the user can say it once."""

import io
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.cli import main
from geosph.units import conversion

nan = np.nan
SITES = pd.DataFrame({"id": ["A", "B"], "lat": [46.5, 47.5], "lon": [8.25, 9.25]})


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, warns=None, **options):
    Path("table.txt").write_text(text, "utf-8")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        obs = geosph.open_observations("table.txt", **options)
    messages = " ".join(str(warning.message) for warning in said)
    assert re.search(warns, messages) if warns else not messages
    return obs


def hours(**columns):
    count = len(next(iter(columns.values())))
    times = pd.date_range("2021-03-01 01:00", periods=count, freq="h")
    return pd.DataFrame({"id": "A", "lat": 46.5, "lon": 8.25, "time": times, **columns}).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ALTI", [29.92, 29.92, 29.95]),
        ("alt", [1013, 1013, 1014]),
        ("altitude (hPa)", [850, 850, 850]),
        ("quota", [3, 9, 5, 7, 2]),
    ],
)
def test_what_is_no_elevation_stays_a_variable(name, values):
    obs = read(hours(**{name: values}))
    assert "elevation" not in obs.coords
    assert_array_equal(obs[name][:, 0], values)


def test_the_next_candidate_is_the_elevation_and_the_user_overrules():
    text = hours(alti=[29.9, 30.0, 30.1], height=[412] * 3)
    assert read(text).elevation.item() == 412
    assert_array_equal(read(text, elevation="alti").elevation[:, 0], [29.9, 30, 30.1])


@pytest.mark.parametrize("codes", [[-999] * 3 + [-998], [-9900] * 3, [-1000, -1000, -1000, -2000], [9999, 9998, 9997]])
def test_markers_are_found_as_a_group(codes):
    assert_array_equal(
        read(hours(pm=[3, 8.5, 14, 6, *codes]), "read as missing").pm[:, 0], [3, 8.5, 14, 6] + [nan] * len(codes)
    )


@pytest.mark.parametrize(
    "values", [[1000, 1000, 1000, 995.5, 1004], [0, 3, 9000, 9000, 9000], [-800, -800, -800, -20.5, -1500.5]]
)
def test_what_recurs_need_be_no_marker(values):
    assert_array_equal(read(hours(x1=values)).x1[:, 0], values)


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [
        ("TempF", 55.0, "degF"),
        ("air_temp_c", 5.0, "degC"),
        ("wind_kph", 20, "km h-1"),
        ("count_c", 5, None),
        ("T（℃）", 5, "℃"),
    ],
)
def test_units_in_a_name(name, value, units):
    assert read(hours(**{name: [value] * 2}))[name].attrs.get("units") == units


def test_values_that_belie_the_name_get_no_units():
    assert not read(hours(temp_c=[281.0, 283]), "By its name.*units=").temp_c.attrs


@pytest.mark.parametrize(
    ("above", "units"),
    [
        ("# RR = precipitation amount (in 0.1 mm)", "0.1 mm"),
        ("RR: daily rain in tenths of mm", "tenths of mm"),
        ("Units: 1/10 mm", "1/10 mm"),
        ("RR;rain of the day;mm", "mm"),
    ],
)
def test_units_above_the_table(above, units):
    obs = read(f"{above}\nMissing value: -5\n\n{hours(RR=[12, -5, 0])}")
    assert obs.RR.attrs["units"] == units
    assert_array_equal(obs.RR[:, 0], [12, nan, 0])


def test_a_scale_that_cannot_be_placed_is_named_and_units_settle_it():
    text = f"# scale factor: 10\n{hours(a1=[1, 2], b1=[3, 4])}"
    read(text, "gives a scale, which was not applied")
    assert read(text, units={"a1": "0.1 mm"}).a1.attrs["units"] == "0.1 mm"
    with pytest.raises(GeosphError, match="Did you mean 'a1'"):
        read(text, units={"a11": "mm"})


def test_files_that_state_other_units_are_converted():
    for name, units, value in (("A", "0.1 degC", 125), ("B", "degC", 13.5)):
        Path(f"{name}.csv").write_text(f"# TG: temperature ({units})\nid,date,TG\n{name},2021-03-01,{value}\n")
    with pytest.warns(GeosphWarning, match="converted"):
        assert_allclose(geosph.open_observations("*.csv", stations=SITES).TG, [[125, 135]])


def test_flags_with_a_plain_meaning_are_applied():
    text = "Q_TG: quality (0=valid, 1=suspect)\n" + hours(
        TG=[1.5, 9, 2], Q_TG=[0, 1, 0], rain=[nan, 0, 4], QC=["T", "bad", "G"]
    )
    obs = read(text, "failed the producer's")
    assert_array_equal([obs.TG[:, 0], obs.rain[:, 0]], [[1.5, nan, 2], [0, nan, 4]])
    assert "Flags of 'rain' that were not applied, in 'QC': 'G'." in obs.encoding["notes"]
    assert_array_equal(read(text, "trace", keep_flagged=True).TG[:, 0], [1.5, 9, 2])


@pytest.mark.parametrize(("column", "labels"), [("POC", [1, 2, 1, 2]), ("box", ["a1", "a2", "b1", "b2"])])
def test_instruments_become_stations(column, labels):
    rows = pd.DataFrame({"id": list("AABB"), column: labels, "pm": [1.5, 2.5, 3.5, 4.5]})
    text = pd.concat([rows.assign(date=day) for day in ("2021-03-01", "2021-03-02")]).to_csv(index=False)
    obs = read(text, "tells instruments apart", stations=SITES)
    assert_array_equal(obs.pm[0], rows.pm)
    assert_array_equal(obs.lat, [46.5, 46.5, 47.5, 47.5])


def test_a_few_other_depths_are_not_averaged():
    lines = hours(depth=[5] * 12, sst=[10.5] * 12).splitlines()
    obs = read("\n".join([*lines, lines[-1].replace(",5,10.5", ",50,4.5"), ""]), "A#2")
    assert_array_equal(obs.sst[-1], [10.5, 4.5])


def test_units_convert_only_where_they_can():
    obs = read(hours(o3=[61.0, 58, 30], units=["ug/m3", "ug/m3", "ppb"]), "partly in 'ppb'")
    assert_array_equal([obs.o3[:, 0], obs.o3_ppb[:, 0]], [[61, 58, nan], [nan, nan, 30]])
    assert conversion("kg m-2 s-1", "mm/day", "")[0] == 86400
    with pytest.raises(GeosphError, match="cannot be converted"):
        conversion("g/kg", "g m-3", "")


@pytest.mark.parametrize(("units", "total"), [("mm/h", 48), ("mm d-1", 2), ("mm/min", 2880)])
def test_a_rate_adds_up_by_its_periods(units, total):
    rain = read(hours(rain=[2.0] * 24), "is a rate", units={"rain": units}, freq="1D", totals="rain").rain
    assert (rain.item(), rain.attrs["units"]) == (pytest.approx(total), "mm")


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        (["1999.958", "2000.042", "2000.125"], ["1999-12-01", "2000-01-01", "2000-02-01"]),
        (["2021.1616", "2021.1644"], ["2021-03-01", "2021-03-02"]),
        (["2020.5", "2021.0"], ["2020-07-01", "2021-01-01"]),
    ],
)
def test_decimal_years(cells, times):
    obs = read("id,time,level\n" + "".join(f"A,{cell},7\n" for cell in cells), stations=SITES)
    assert_array_equal(obs.time, np.array(times, "M8[s]"))


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_repeats_in_autumn(order):
    times = pd.date_range("2021-11-07 03:00", periods=12, freq="30min")
    local = times.tz_localize("UTC").tz_convert("America/New_York").strftime("%F %H:%M")
    table = pd.DataFrame({"id": "A", "time": local, "tas": np.arange(12.0)})[::order]
    obs = read(table.to_csv(index=False), stations=SITES, clock="America/New_York")
    assert_array_equal(obs.time, times)
    assert_array_equal(obs.tas[:, 0], np.arange(12))


@pytest.mark.parametrize(
    ("origin", "hour"),
    [("2020-01-02 00:00 GMT-3", "03:00"), ("2020-01-02 12:00 UTC+5:30", "06:30"), ("2020-01-02 UTC-1", "01:00")],
)
def test_a_zone_in_cf_units(origin, hour):
    obs = read("id,time,tas\nA,0,1\n", stations=SITES, time_format=f"hours since {origin}")
    assert obs.time[0] == np.datetime64(f"2020-01-02T{hour}")


def test_dated_positions_go_with_their_reports():
    above = (
        "Station: 7\nFrom;To;Latitude;Longitude\n2021-03-02;2022-01-01;59.3;15.4\n1990-01-01;2021-03-01;59.1;15.2\n\n"
    )
    obs = read(above + "Date;tas\n2021-03-01;1.5\n2021-03-02;2.5\n2021-03-03;2.5\n")
    assert_array_equal(obs.lat[:, 0], [59.1, 59.3, 59.3])


@pytest.mark.parametrize(("cell", "degrees"), [("414630N", 41.775), ("4146.5N", 41.775), ("0930S", -9.5)])
def test_packed_degrees(cell, degrees):
    assert read(f"id,lat,lon,tas\nA,{cell},0022859W,1\n").lat.item() == pytest.approx(degrees)


def profiles(kind):
    depth = np.array([5.0, 50, 200]) + np.arange(4)[:, None]
    places = {"lat": [10.0, 12, 20, 31], "lon": [-30.0, -42, -50, -25], "time": pd.to_datetime(["2021-03-01"] * 4)}
    obs = xr.Dataset({name: ("profile", values) for name, values in places.items()}, attrs={"featureType": "profile"})
    if kind == "ragged":
        obs["count"] = "profile", [3] * 4, {"sample_dimension": "obs"}
        return obs.assign(depth=("obs", depth.ravel(), {"axis": "Z"}), temp=("obs", 20 - depth.ravel() / 20))
    obs = obs.assign(depth=(("profile", "n"), depth, {"axis": "Z"}), temp=(("profile", "n"), 20 - depth / 20))
    return obs if kind == "array" else obs.to_dataframe().reset_index(drop=True)


@pytest.mark.parametrize("kind", ["array", "ragged", "table"])
def test_profiles_become_slices_on_their_levels(kind):
    obs = geosph.open_observations(profiles(kind), along={"depth": [6, 100, 500]}).sortby("lat")
    assert_allclose(obs.temp[0], [[19.7, 19.7, nan, nan], [15] * 4, [nan] * 4])


def run(line, code=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.mark.parametrize(
    "source",
    [
        lambda: profiles("array").to_netcdf("given"),
        lambda: profiles("ragged").to_netcdf("given"),
        lambda: Path("given").write_text("id,lat,lon,time,tas\nA,1,2,2020.05,1\nA,1,2,2020.11,1\n"),
        lambda: Path("given").write_text("id,lat,lon,time,tas\nA,1,2,01/02/2020,1\n"),
        lambda: Path("given").write_text("id;lat;lon;p\nA;1;2;1,013\n"),
        lambda: Path("given").write_text("A,1.5,2.5,3\nB,2.5,3.5,4\n"),
        lambda: Path("given").write_text("id,lat,latitude,lon,tas\nA,1,1,2,3\n"),
    ],
)
def test_the_advice_of_a_refusal_works(source):
    source()
    advice = re.search(r"\((--[^()]*)\)", " ".join(run("inspect given", 1).split("Error:")[1].split()))[1]
    assert "Stations" in run(f"inspect given {advice}")


def test_a_recipe_says_it_once():
    text = "Some words\nid;date;RR\nA;01/02/2020;12\nB;01/02/2020;-999\n"
    Path("first.csv").write_text(text)
    Path("sites.txt").write_text("A 46.5 8.25\nB 47.5 9.25\n")
    listed = "--stations sites.txt --stations-names id,lat,lon"
    account = run(f"inspect first.csv {listed} --write-recipe", 1)
    assert "Header on line 2" in account
    assert "Not used, of the 1 line above the table: 'Some words'" in account
    assert "# Check: first.csv: Day and month cannot be told apart" in Path("recipe.toml").read_text()
    run("inspect first.csv --recipe recipe.toml --dayfirst --units 'RR=0.1 mm' --write-recipe better.toml")
    with pytest.warns(GeosphWarning, match="-999"):
        obs = geosph.open_observations("first.csv", recipe="better.toml")
    assert (obs.time.dt.month.item(), obs.RR.attrs["units"], obs.lat[1]) == (2, "0.1 mm", 47.5)
    assert (
        geosph.open_observations("first.csv", recipe="better.toml", dayfirst=False, missing=[-999]).time.dt.month == 1
    )
    Path("wrong.toml").write_text("delimeter = ';'")
    with pytest.raises(GeosphError, match="Did you mean 'delimiter'"):
        geosph.open_observations("first.csv", recipe="wrong.toml")


def test_the_account_of_a_wide_file_fits_a_screen():
    Path("wide.csv").write_text(
        hours(**{f"species_{chr(97 + i % 26) * (1 + i // 26)}": [1.5, -999] for i in range(100)})
    )
    assert len(run("inspect wide.csv").splitlines()) <= 50 < len(run("inspect wide.csv --all").splitlines())


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_any_frame(backend):
    text = hours(tas=[1, None, 3], ok=[True, None, False], elevation=[10, 10, None])
    plain = geosph.open_observations(pd.read_csv(io.StringIO(text), parse_dates=["time"]))
    frame = pd.read_csv(io.StringIO(text), dtype_backend=backend, parse_dates=["time"])
    xr.testing.assert_equal(geosph.open_observations(frame), plain)
    stations = SITES.reindex(range(6)).assign(
        id=list("ABCDEF"), lat=range(6), lon=[0, 3, 1, 4, 2, 5], v=[7] * 5 + [None]
    )
    obs = (
        stations.convert_dtypes(dtype_backend=backend)
        .rename(columns={"id": "station"})
        .set_index("station")
        .to_xarray()
    )
    assert geosph.fit(obs, "v", degree=0, smoothing=0).at(lat=1, lon=1).v.values == pytest.approx(7)


def test_ghcn_hourly_and_monthly_precipitation():
    parts = ("", "_Measurement_Code", "_Quality_Code", "_Report_Type", "_Source_Code", "_Source_Station_ID")
    header = "STATION|Station_name|DATE|LATITUDE|LONGITUDE|ELEVATION|" + "|".join(
        f"temperature{part}" for part in parts
    )
    reports = [(5.1, "", 220), (45.0, "o", 220), (6.2, "A", 343), (7.0, "U", 220), (9.0, "6", 343)]
    rows = [
        f"XXW00099001|E|2021-03-01T0{i}:00:00|41.5|-93.25|290|{v}||{q}|FM15|{s}|9"
        for i, (v, q, s) in enumerate(reports)
    ]
    obs = read("\n".join([header, *rows, ""]), "3 of 'temperature'")
    assert_array_equal(obs.temperature[:, 0], [5.1, nan, 6.2, nan, nan])
    assert obs.temperature.attrs["units"] == "degC"
    months = [(523, "B", " "), (-1, " ", " "), (9999, " ", " "), (700, " ", "K")]
    line = "XXM00099001," + "EAST, FIELD".ljust(40) + ",  46.5000,    8.2500,   410.0,20210{},{:6},{},{},D, 12345\n"
    obs = read("".join(line.format(i, *month) for i, month in enumerate(months, 1)), "trace")
    assert_array_equal(obs.PRCP[:, 0], [52.3, 0, 999.9, nan])


def test_a_recipes_list_of_stations_is_in_the_recipes_own_folder():
    Path("kept").mkdir()
    Path("kept/recipe.toml").write_text('stations = "sites.csv"')
    Path("kept/sites.csv").write_text("id,lat,lon\nA,46.5,8.25\n")
    Path("sites.csv").write_text("id,lat,lon\nA,10.5,20.5\n")
    Path("reports.csv").write_text("id,tas\nA,3.5\n")
    assert geosph.open_observations("reports.csv", recipe="kept/recipe.toml").lat.item() == 46.5
