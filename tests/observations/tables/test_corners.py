"""Small tables that each turn on one rule."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archive_samples import GSOD

import geosph
from geosph.conventions.decoding import decoded
from geosph.observations.files.classic import expected_length
from geosph.observations.reports.levels import telling_column


def test_a_time_in_parts_down_to_the_minute(read):
    obs = read("id,lat,lon,year,month,day,hour,minute,tas\nA,50,8,2020,3,1,6,30,1\nA,50,8,2020,3,1,18,0,2\n")
    assert list(obs.indexes["time"]) == [pd.Timestamp("2020-03-01 06:30"), pd.Timestamp("2020-03-01 18:00")]


def test_a_few_repeated_rows_among_many_are_averaged_unless_a_level_tells_them_apart(read):
    rows = [f"s{i},{i / 2},8,2020-01-01,1,{i}" for i in range(100)] + [
        f"s{i},{i / 2},8,2020-01-01,2,9" for i in range(3)
    ]
    with pytest.warns(geosph.GeosphWarning, match="averaged|mean"):
        obs = read("\n".join(["id,lat,lon,time,wind,tas", *rows]) + "\n")
    assert obs.tas.sel(station="s1").item() == 5
    with pytest.warns(geosph.GeosphWarning, match="s0#2"):
        obs = read("\n".join(["id,lat,lon,time,depth,tas", *rows]) + "\n")
    assert obs.tas.sel(station=["s1", "s1#2"]).values.tolist() == [[1, 9]]


def test_a_file_that_lacks_a_column_leaves_it_missing(tmp_path):
    (tmp_path / "a.csv").write_text("id,lat,lon,time,tas,mslp\nA,50,8,2020-01-01,1.5,1000.5\n")
    (tmp_path / "b.csv").write_text("id,lat,lon,time,tas\nB,51,9,2020-01-01,2.5\n")
    np.testing.assert_array_equal(geosph.open_observations(tmp_path / "*.csv").mslp, [[1000.5, np.nan]])


def test_a_value_beyond_the_valid_range_is_masked_where_it_stands():
    tas = (("time", "station"), [[1.0, 2, 3, 4, 500]], {"valid_range": [-90, 60]})
    places = {"lat": ("station", np.arange(5.0) + 40), "lon": ("station", np.arange(5.0) + 10)}
    with pytest.warns(geosph.GeosphWarning, match="outside its valid range"):
        fitted = geosph.fit(xr.Dataset({"tas": tas}, places), "tas", smoothing=0, degree=0)
    assert float(fitted.global_mean().squeeze()) == pytest.approx(2.5)
    assert list(decoded(xr.Dataset({"tas": tas}, places), tell=lambda _: None)) == ["tas"]


@pytest.mark.parametrize(("stations", "label"), [(10, "depth"), (200, None)])
def test_a_column_tells_repeats_apart_only_where_they_are_many(stations, label):
    keys = np.r_[np.arange(stations), np.arange(10)]
    rows = pd.DataFrame({"depth": 10 * (np.arange(len(keys)) >= stations)})
    assert telling_column(rows, keys, ["depth"]) == label


def test_an_hour_that_is_written_with_decimals_is_still_found(read):
    rows = [f"A,50,8,2020-01-0{day},{hour}.0,{day * hour % 7}.5" for day in (1, 2) for hour in range(24)]
    with pytest.warns(geosph.GeosphWarning, match="counts as hours do"):
        assert read("\n".join(["id,lat,lon,date,xq,tas", *rows]) + "\n").sizes["time"] == 48


def test_the_marker_of_a_pressure_in_gsod(read):
    text = (
        GSOD.replace('"STP","STP_', '"SLP","SLP_')
        .replace('"007.8"', '"1007.8"')
        .replace('"999.9"," 0"', '"9999.9"," 0"')
    )
    obs = read(text.replace('"999.9","24"', '"1010.0","24"'), missing=[-1])
    np.testing.assert_allclose(obs.SLP[:, 0], [1007.8, np.nan, 1010])


@pytest.mark.parametrize("records", [2, 63])
def test_a_classic_file_is_as_long_as_its_header_says(records, tmp_path):
    data = xr.Dataset({"tas": (("time", "station"), np.ones((records, 5)))})
    data.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    with open(tmp_path / "a.nc", "rb") as file:
        assert expected_length(file) == (tmp_path / "a.nc").stat().st_size
