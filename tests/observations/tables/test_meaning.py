"""Nothing in a table is passed over in silence: parts of the time, levels, ids, flags, clocks, marks and units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geosph import GeosphWarning, open_observations
from geosph.units import conversion


def series(times, **columns):
    return pd.DataFrame({"id": "A", "lat": 1.0, "lon": 2.0, **columns, "t": np.sqrt(np.arange(len(times)))})


DAYS, HOURS = pd.date_range("2021", periods=365), pd.date_range("2021-03-01", periods=48, freq="h")
TENS, SYNOPTIC = pd.date_range("2021-03-01", periods=36, freq="10min"), pd.date_range("2021", periods=12, freq="6h")
UNNAMED = {
    "day": (DAYS, {"vuosi": DAYS.year, "month": DAYS.month, "pv": DAYS.day}),
    "month and day": (DAYS, {"year": DAYS.year, "kk": DAYS.month, "pv": DAYS.day}),
    "day of the year": (DAYS, {"year": DAYS.year, "J": DAYS.day_of_year}),
    "day beside a month": (DAYS, {"date": DAYS.strftime("%Y-%m"), "n": DAYS.day}),
    "hour": (HOURS, {"date": HOURS.strftime("%Y%m%d"), "klo": HOURS.hour}),
    "hour from 1": (HOURS + pd.Timedelta("1h"), {"date": HOURS.strftime("%Y%m%d"), "U": HOURS.hour + 1}),
    "terms": (SYNOPTIC, {"date": SYNOPTIC.strftime("%Y-%m-%d"), "Termin": SYNOPTIC.strftime("%H%M")}),
    "minute": (TENS, {"date": TENS.strftime("%Y-%m-%d"), "hour": TENS.hour, "perc": TENS.minute}),
}


@pytest.mark.parametrize("kind", UNNAMED)
def test_a_column_that_counts_as_time_does_is_a_part_of_it(kind):
    times, columns = UNNAMED[kind]
    with pytest.warns(GeosphWarning, match=f"'{list(columns)[-1]}' counts as"):
        obs = open_observations(series(times, **columns))
    assert obs.indexes["time"].equals(times)
    assert open_observations(series(times, **columns), time=list(columns)).equals(obs)


@pytest.mark.parametrize(("name", "labels"), [("depth", range(24)), ("p", [1000, 850, 500]), ("run", range(1, 6))])
def test_a_level_is_named_and_the_advice_works(name, labels):
    days = np.repeat(DAYS[:2], len(labels))
    table = series(days, date=days, **{name: [*labels] * 2})
    with pytest.warns(GeosphWarning, match="Kept"), pytest.warns(GeosphWarning, match=f"along='{name}'"):
        open_observations(table)
    obs = open_observations(table, along=name)
    assert_allclose(obs.t.sel({name: list(labels)}).values.ravel(), table["t"])


def test_a_code_that_goes_with_the_positions_beats_a_name(read):
    assert list(read("Name;Kz;lat;lon;t\nAu;0071;1;2;3\nAu;0420;4;5;6\n").station) == ["0071", "0420"]
    assert list(read("name,ref,lat,lon,t\nAu,K12,1,2,3\nBu,K13,4,5,6\n").station) == ["K12", "K13"]
    assert list(read("name,people,lat,lon,t\nAu,12000,1,2,3\nBu,13000,4,5,6\n").station) == ["Au", "Bu"]
    assert read("name,Kz,t\nAu,0071,3\n", "id,lat,lon\n0071,1,2\n").station.item() == "0071"


def test_flags_are_no_variable_to_warn_about_or_to_average(read):
    rows = "".join(
        f"A,1,2,2021-03-01T0{i}:00,{i},{flag},{code}\n"
        for i, (flag, code) in enumerate(zip("11AE1", "11919", strict=True))
    )
    assert list(read("id,lat,lon,time,t,q,t_flag\n" + rows).q[:, 0]) == list("11AE1")
    with pytest.warns(GeosphWarning):
        assert read("id,lat,lon,time,t,q,t_flag\n" + rows, freq="1D").t_flag.item() == 1


@pytest.mark.parametrize(
    ("text", "options", "hour"),
    [
        ("lat,lon,Zeit (MEZ),t\n1,2,2021-07-01 12:00,3\n", {"time": "Zeit (MEZ)"}, 11),
        ("lat,lon,time (UTC-3),t\n1,2,2021-07-01 12:00,3\n", {}, 15),
        ("lat,lon,time,t\n,,JST,degC\n1,2,2021-07-01 12:00,3\n", {}, 3),
        ("lat,lon,time,t\n1,2,2021-07-01 12:00 CEST,3\n", {}, 10),
        ("lat,lon,time,tz,t\n1,2,2021-07-01 12:00,Europe/Athens,3\n", {}, 9),
        ("Lat: 1\nLon: 2\nTime zone: -7\ntime,t\n2021-07-01 12:00,3\n", {}, 19),
        ("# All times are in EST\nlat,lon,time,t\n1,2,2021-07-01 12:00,3\n", {}, 17),
        ("lat,lon,time (LST),t\n1,-122,2021-07-01 12:00,3\n", {"clock": "solar"}, 20),
        ("lat,lon,time,t\n1,2,2021-07-01 12:00,3\n", {"clock": "Europe/Berlin"}, 10),
        ("lat,lon,date (CET),t\n1,2,2021-07-01,3\n", {}, 0),
    ],
)
def test_times_are_moved_to_utc(read, text, options, hour):
    assert read(text, **options).time.values == np.datetime64(f"2021-07-01T{hour:02}")


def test_local_time_is_told_and_its_own_days_can_be_had(read):
    text = "lat,lon,time (local),t\n1,-122,2021-07-01 23:00,3\n"
    with pytest.warns(GeosphWarning, match="clock='solar'"):
        read(text)
    assert read(text, clock="solar", freq="1D", timezone="local").time.dt.day == 1
    with pytest.warns(GeosphWarning, match="no effect"):
        assert read(text.replace(":00", ":00Z"), clock="+02:00").time.dt.hour == 23


def column(name, cells):
    return f"id;lat;lon;{name}\n" + "".join(f"s{i};{i};0;{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("name", "cells", "values", "told"),
    [
        ("rain", ["12.0", "(7.1)", "0.0"], [12, 7.1, 0], r"\(7\.1\)"),
        ("t", ["12.0", "(7.1)", "0.0"], [12, -7.1, 0], "negative"),
        ("t", ["1,5 E", "2,5*", "3,5"], [1.5, 2.5, 3.5], "mark"),
        ("t (degC)", ["10 °C", "50 °F", "3"], [10, 10, 3], "converted"),
        ("elevation", ["12 m", "1000 ft", "7"], [12, 304.8, 7], "converted"),
    ],
)
def test_what_stands_beside_a_number_is_used_and_told(read, name, cells, values, told):
    with pytest.warns(GeosphWarning, match=told):
        assert_allclose(read(column(name, cells))[name].values.ravel(), values)


def test_one_variable_never_holds_two_units(read, tmp_path):
    with pytest.warns(GeosphWarning, match="converted"):
        assert_allclose(read(column("rain;unit", ["25.4;mm", "1;inch", "3;mm"])).rain[0], [25.4, 25.4, 3])
    with pytest.warns(GeosphWarning, match="cannot be converted"):
        read(column("value;unit", ["1;hPa", "2;degC"]))
    for i, (units, value) in enumerate([("degC", 21.5), ("0.1 degC", 215), ("K", 294.65)]):
        (tmp_path / f"{i}.csv").write_text(f"id,lat,lon,t\n,,,{units}\ns{i},{i},0,{value}\n")
    with pytest.warns(GeosphWarning, match="converted"):
        assert_allclose(open_observations(tmp_path / "*.csv").t, 21.5)


@pytest.mark.parametrize(
    ("source", "wanted", "value", "result"),
    [
        ("0.1 degC", "K", 215, 294.65),
        ("K @ 273.15", "degF", 10, 50),
        ("10s deg", "degree", 27, 270),
        ("1/10 mm", "inch", 254, 1),
        ("kg m-2 s-1", "mm/day", 1, 86400),
        ("kt", "km/h", 10, 18.52),
        ("mb", "Pa", 1000, 1e5),
        ("%", "1", 50, 0.5),
    ],
)
def test_units_with_a_scale_or_an_offset(source, wanted, value, result):
    factor, shift = conversion(source, wanted, "it")
    assert_allclose(value * factor + shift, result)


def test_rain_that_starts_after_midnight_ends_at_its_stamps():
    times = pd.date_range("2021-06-01 01:00", periods=48, freq="h")
    table = series(times, time=times, rain=5.0 * (times == "2021-06-02")).drop(columns="t")
    assert list(open_observations(table, freq="1D", totals="rain").rain[:, 0]) == [5, 0]
