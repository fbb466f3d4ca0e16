"""Tables that once gave a wrong value with no word."""

import warnings

import archive_samples as samples
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from geosph import GeosphError, GeosphWarning, open_observations


def files(folder, *bodies, header="id,date,lat,lon,wind\n"):
    for i, body in enumerate(bodies):
        (folder / f"{i}.csv").write_text(f"Station {i}\n" * (i % 2) + header + body)
    return folder / "*.csv"


def test_markers_are_judged_over_all_files_and_told_once(tmp_path):
    rows = [f"s{i},2020-01-01,{i},0,{wind}\n" for i, wind in enumerate([4.5, 999.9, 999.9, "VRB", "VRB", 6])]
    with pytest.warns(GeosphWarning) as caught:
        obs = open_observations(files(tmp_path, *rows))
    assert_allclose(obs.wind[0], [4.5, nan, nan, nan, nan, 6])
    assert sum("2 × 999.9" in str(warning.message) for warning in caught) == 1
    assert len(caught) == 2


def test_an_error_among_many_files_names_the_file_and_the_line(tmp_path):
    with pytest.raises(GeosphError, match=r"2\.csv: Line 4: '2020-13-01'"):
        open_observations(
            files(
                tmp_path, "a,2020-01-01,0,0,1\n", "b,2020-01-01,1,0,1\n", "c,2020-01-01,2,0,1\n\nc,2020-13-01,2,0,1\n"
            )
        )


@pytest.mark.parametrize(
    ("values", "kept"), [([0, 0.3, 99.99], 2), ([10, 30, 99.9], 3), ([2e21, 3e21, 4e21], 3), ([1, 2, 1e20], 2)]
)
def test_which_values_are_markers(values, kept):
    with warnings.catch_warnings(action="ignore"):
        assert open_observations(pd.DataFrame({"lat": [0, 1, 2], "lon": 0, "v": values})).v.count() == kept


@pytest.mark.parametrize("label", ["element", "what"])
def test_each_element_is_a_variable(read, label):
    rows = ["a,1,2,TX,9,degC", "a,1,2,RR,4,mm", "b,3,4,TX,7,degC", "b,3,4,RR,0,mm", "c,5,6,RR,1,mm"]
    obs = read("\n".join([f"id,lat,lon,{label},value,unit", *rows]))
    assert_allclose([obs.TX[0], obs.RR[0]], [[9, 7, nan], [4, 0, 1]])
    assert (obs.TX.units, obs.RR.units) == ("degC", "mm")


def test_values_that_differ_by_text_are_never_averaged(read):
    rows = "".join(f"s{i},{i},0,auto,{i}\n" for i in range(20))
    with pytest.warns(GeosphWarning, match="s3#2"):
        obs = read(f"id,lat,lon,source,t\n{rows}s3,3,0,manual,5\n")
    assert list(obs.t[0].sel(station=["s3", "s3#2"])) == [3, 5]


def test_a_value_with_its_flag_and_a_trace(read):
    with pytest.warns(GeosphWarning) as caught:
        obs = read('lat,lon,t,rain\n1.5,2,"+0213,1",T\n3,4,"-0046,5",0.2\n')
    assert (list(obs.t[0]), list(obs.t_flag), list(obs.rain[0]), len(caught)) == ([213, -46], ["1", "5"], [0, 0.2], 2)


def test_roles_go_by_content_too(read):
    rows = [
        f"{i},{name},{lat},0,2020-0{month}-15,0700,{i}"
        for i, (name, lat, month) in enumerate([("a", 1, 1), ("a", 1, 7), ("b", 2, 1), ("b", 2, 7)])
    ]
    obs = read("\n".join(["ID,GAUGE_CODE,lat,lon,measured_on,OBS_TIME,t", *rows]))
    assert (list(obs.station.values), list(obs.time.dt.month), obs.t.values.tolist()) == (
        ["a", "b"],
        [1, 7],
        [[0, 2], [1, 3]],
    )


def test_a_column_of_dates_that_is_not_used_gets_a_word(read):
    with pytest.warns(GeosphWarning, match="'opened' looks like a time"):
        assert read("id,lat,lon,opened,t\na,1,2,1990-01-01,3\nb,2,3,1995-07-01,4\n").sizes["time"] == 1


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("a;1.5;2;7\nb;3;4;8\n", ["id", "lat", "lon", "t"]),
        ("a  1.5 2 7\nb  3   4 8\n", ["id", "lat", "lon", "t"]),
        ("a 1.5 2 7 Upper Ford\nb 3.0 4 8 Mere\n", ["id", "lat", "lon", "t", "place"]),
        ("a1.527\nb3.048\n", {"id": 1, "lat": 3, "lon": 1, "t": 1}),
    ],
)
def test_a_table_with_no_header(read, content, names):
    with pytest.raises(GeosphError, match=r"no header.*names="):
        read(content)
    obs = read(content, names=names)
    assert_allclose([obs.lat, obs.lon, obs.t[0]], [[1.5, 3], [2, 4], [7, 8]])


def test_aligned_columns_may_have_blanks_and_spaces(read):
    obs = read(
        "id  name        lat  lon  t   p\na   Upper Ford  1.5  2        990\nb   Mere        3.0  4    8   995\n"
    )
    assert_allclose([obs.t[0], obs.p[0]], [[nan, 8], [990, 995]])


def test_a_column_for_each_station(read):
    listed = read("date,007,b\n2020-01-01,1,2\n2020-01-02,3,\n", "id,lat,lon\n007,10,20\nb,30,40\n")
    placed = read("date,007,b\nlat,10,30\nlon,20,40\n2020-01-01,1,2\n2020-01-02,3,\n")
    assert listed.equals(placed)
    assert_allclose(listed.value, [[1, 2], [3, nan]])


def test_projected_positions(read):
    """The origin of the Lambert grid of Europe is 52°N 10°E."""
    obs = read("id,x (km),y (km),t\na,4321,3210,1\n", crs="EPSG:3035")
    assert_allclose([obs.lat, obs.lon], [[52], [10]])


def test_geojson_and_geodataframes(read):
    obs = read(samples.GEOJSON)
    assert [obs[name].item() for name in ("station", "lat", "lon", "elevation", "tas")] == ["7", 10.25, 20.5, 300, 1.5]
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame({"t": [1.0]}, geometry=geopandas.points_from_xy([4321e3], [3210e3]), crs=3035)
    assert_allclose(open_observations(frame).lat, 52)
    with pytest.raises(GeosphError, match="no point"):
        open_observations(frame.set_geometry(frame.buffer(1)))


def hourly(start, hours, **columns):
    return pd.DataFrame(
        {"id": "a", "lat": 50, "lon": 135, "time": pd.date_range(start, periods=hours, freq="h"), **columns}
    )


def test_local_midnights_keep_their_dates():
    table = hourly("2020", 2, t=1).assign(time=["2021-01-01T00:00+01:00", "2021-07-01T00:00+02:00"])
    assert list(open_observations(table, freq="MS").time.dt.month) == [1, 7]
    with pytest.warns(GeosphWarning, match="local midnights"):
        open_observations(table.assign(time=pd.to_datetime(table.time, utc=True)), freq="MS")


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+09:00", "solar"])
@pytest.mark.filterwarnings("ignore:The table starts at midnight")
def test_local_days(zone):
    obs = open_observations(hourly("2020-01-01 15:00", 48, rain=1.0), freq="1D", timezone=zone, totals="rain")
    assert (list(obs.time.dt.day), list(obs.rain[:, 0]), obs.rain.cell_methods) == ([2, 3], [24, 24], "time: sum")


@pytest.mark.filterwarnings("ignore:.*incomplete reports")
def test_a_day_that_ends_at_nine_and_a_total_that_is_short():
    with pytest.warns(GeosphWarning, match="1 of 'rain'"):
        obs = open_observations(
            hourly("2020-01-01 10:00", 30, rain=np.arange(30.0)), freq="1D", day_ends="09:00", totals="rain"
        )
    assert_allclose(obs.rain[:, 0], [sum(range(24)), nan])
    assert list(obs.time_bnds.values[0]) == [np.datetime64("2020-01-01T09"), np.datetime64("2020-01-02T09")]


@pytest.mark.filterwarnings("ignore:The table starts at midnight")
def test_a_day_on_which_the_clocks_change_is_whole():
    obs = open_observations(
        hourly("2021-03-27 23:00", 23, rain=1.0), freq="1D", timezone="Europe/Berlin", totals="rain"
    )
    assert obs.rain.item() == 23


def test_winds_are_binned_as_vectors():
    with pytest.warns(GeosphWarning, match="Merged"):
        obs = open_observations(hourly("2020", 2, dd=[330, 30], ff=[10, 10]), freq="1D")
    assert_allclose([obs.dd.item(), obs.ff.item(), obs.ff_resultant.item()], [360, 10, 10 * np.cos(np.radians(30))])
