import numpy as np
import pytest
import xarray as xr

from geosph import GeosphError, GeosphWarning, open_observations

NAN = np.nan
TABLE = np.array([[1.0, 2.0], [3.0, NAN], [NAN, 6.0]])
TIME = {"units": "days since 2000-02-28", "standard_name": "time"}
LAT, LON = {"units": "degrees_north"}, {"standard_name": "longitude"}
STATIONS = {
    "y": ("site", [10.0, -20.0], LAT),
    "x": ("site", [350.0, 40.0], LON),
    "label": ("site", np.array([b"007", b"NA"]), {"cf_role": "timeseries_id"}),
}
POINTS = {"t": ("obs", [0, 1, 0, 2], TIME), "tas": ("obs", [1.0, 3, 2, 6])}
AT_POINTS = {"y": ("obs", [10.0, 10, -20, -20], LAT), "x": ("obs", [350.0, 350, 40, 40], LON)}
FORMS = {
    "orthogonal": STATIONS | {"t": ("t", [0, 1, 2], TIME), "tas": (("site", "t"), TABLE.T)},
    "unsorted": STATIONS | {"t": ("t", [2, 1, 0], TIME), "tas": (("t", "site"), TABLE[::-1])},
    "incomplete": STATIONS
    | {"t": (("site", "obs"), [[0, 1, NAN], [0, 2, NAN]], TIME), "tas": (("site", "obs"), [[1, 3, NAN], [2, 6, NAN]])},
    "contiguous": STATIONS | POINTS | {"count": ("site", [2, 2], {"sample_dimension": "obs"})},
    "indexed": STATIONS | POINTS | {"which": ("obs", [0, 0, 1, 1], {"instance_dimension": "site"})},
    "point": POINTS | AT_POINTS | {"station_id": ("obs", ["007", "007", "NA", "NA"])},
    "pre-CF": {
        "id": ("report", np.array([b"007", b"007", b"NA", b"NA"])),
        "time": (
            "report",
            np.array([f"2000 {day} 00:00 UTC".encode() for day in ("02 28", "02 29", "02 28", "03 01")]),
        ),
        "lat": ("report", [10.0, 10, -20, -20]),
        "lon": ("report", [-10.0, -10, 40, 40]),
        "tas": ("report", [1.0, 3, 2, 6]),
    },
    "packed": STATIONS
    | {
        "t": ("t", [0, 1, 2], TIME),
        "tas": (
            ("t", "site"),
            np.int16([[0, 2], [4, -1], [-1, 10]]),
            {"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": -1, "valid_range": np.int16([-5, 50])},
        ),
    },
}


@pytest.fixture
def read(tmp_path):
    def read(variables, format="NETCDF4", **options):
        xr.Dataset(variables).to_netcdf(tmp_path / "file.nc", format=format, engine="netcdf4")
        return open_observations(tmp_path / "file.nc", **options)

    return read


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("form", FORMS)
def test_every_geometry_gives_the_same(read, form, format):
    obs = read(FORMS[form], format)
    np.testing.assert_array_equal(obs.tas.transpose("time", "station"), TABLE)
    np.testing.assert_array_equal(obs.time, np.array(["2000-02-28", "2000-02-29", "2000-03-01"], "M8[D]"))
    assert (list(obs.station.values), list(obs.lat), list(obs.lon)) == (["007", "NA"], [10, -20], [-10, 40])
    xr.testing.assert_identical(open_observations(obs), obs)


def test_values_outside_the_valid_range_are_counted(read):
    dims, stored, attrs = FORMS["packed"]["tas"]
    with pytest.warns(GeosphWarning, match="1 value of 'tas' outside its valid range, -1.5 to 26"):
        obs = read(FORMS["packed"] | {"tas": (dims, np.where([[0, 0], [0, 0], [1, 0]], 99, stored), attrs)})
    np.testing.assert_array_equal(obs.tas, TABLE)


def test_a_missing_marker_can_be_named(read):
    assert read(FORMS["orthogonal"], missing=[6]).tas.max() == 3


def test_single_station(read):
    obs = read(
        {
            "y": ((), 1.0, LAT),
            "x": ((), 2.0, LON),
            "name": ((), "a", {"cf_role": "timeseries_id"}),
            "t": ("t", [0, 1], TIME),
            "tas": ("t", [5.0, 6]),
        }
    )
    assert (obs.tas.values.tolist(), obs.station.item()) == ([[5], [6]], "a")


def test_trajectories(read):
    ships = {
        "name": ("ship", ["a", "b"], {"cf_role": "trajectory_id"}),
        "count": ("ship", [2, 2], {"sample_dimension": "obs"}),
    }
    obs = read(POINTS | AT_POINTS | ships | {"y": ("obs", [1.0, 2, 3, 4], LAT)})
    np.testing.assert_array_equal(obs.lat, [[1, 3], [2, NAN], [NAN, 4]])


@pytest.mark.parametrize("form", ["orthogonal", "incomplete"])
@pytest.mark.filterwarnings("ignore:.*incomplete reports")
def test_other_calendars(read, form):
    variables = FORMS[form] | {"t": (*FORMS[form]["t"][:2], TIME | {"calendar": "360_day"})}
    assert [time.day for time in read(variables).time.values] == [28, 29, 30]
    assert read(variables, freq="exact").time.dt.calendar == "360_day"
    with pytest.warns(GeosphWarning, match="Merged 2"):
        assert read(variables, freq="MS").tas.values.tolist() == [[2, 4]]


def test_a_large_file_opens_lazily(read, monkeypatch):
    monkeypatch.setattr("geosph.observations.items.LAZY_BYTES", 0)
    obs = read(FORMS["packed"])
    assert obs.tas.chunks
    np.testing.assert_array_equal(obs.tas, TABLE)


def test_several_files(tmp_path):
    whole = xr.Dataset(FORMS["orthogonal"])
    for name, part in {
        "time0": whole.isel(t=[2]),
        "time1": whole.isel(t=[0, 1]),
        "site0": whole.isel(site=[0]),
        "site1": whole.isel(site=[1]),
    }.items():
        part.to_netcdf(tmp_path / f"{name}.nc")
    for pattern in ("time*.nc", "site*.nc"):
        np.testing.assert_array_equal(open_observations(tmp_path / pattern).tas, TABLE)


def test_a_gridded_file_is_recognised(read):
    with pytest.raises(GeosphError, match="gridded file"):
        read({"lat": ("lat", [0.0, 1]), "lon": ("lon", [0.0, 1]), "tas": (("lat", "lon"), np.eye(2))})


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_truncated_file_is_refused(read, tmp_path, format):
    read(FORMS["orthogonal"], format)
    path = tmp_path / "file.nc"
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(GeosphError, match="truncated"):
        open_observations(path)


def test_a_file_with_a_record_dimension_is_measured_rightly(tmp_path):
    path = tmp_path / "file.nc"
    xr.Dataset(FORMS["packed"]).to_netcdf(path, format="NETCDF3_CLASSIC", unlimited_dims=["t"])
    np.testing.assert_array_equal(open_observations(path).tas, TABLE)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(GeosphError, match="truncated"):
        open_observations(path)


def test_reports_that_nothing_links_to_their_stations(read):
    with pytest.raises(GeosphError, match="Nothing links the reports of 'tas'"):
        read(STATIONS | POINTS)
    with pytest.warns(GeosphWarning, match="1 report that 'which' links to no station"):
        read(FORMS["indexed"] | {"which": ("obs", [0, -1, 1, 1], {"instance_dimension": "site"})})


def test_time_units_of_other_kinds(read):
    def with_time(values, units):
        return read(FORMS["orthogonal"] | {"t": ("t", values, TIME | {"units": units})}).time.values

    assert with_time([0, 1, 2], "Days after 2000-02-28")[2] == np.datetime64("2000-03-01")
    assert with_time([20000228.5, 20000229, 20000301], "day as %Y%m%d.%f")[0] == np.datetime64("2000-02-28T12")
    with pytest.warns(GeosphWarning, match="count from no date"):
        assert list(with_time([1990, 1991, 1992], "hours")) == [1990, 1991, 1992]
    with pytest.raises(GeosphError, match="cannot be decoded"):
        with_time([0, 1, 2], "days since launch")


def test_a_buoy_and_a_drifter_with_dimensions_of_their_own(read):
    time = {"t": ("t", [0, 1], TIME)}
    buoy = read(time | {"lat": ("lat", [5.0]), "lon": ("lon", [6.0]), "sst": (("t", "lat", "lon"), [[[1.0]], [[2]]])})
    drifter = read(time | {"lat": ("lat", [5.0, 6]), "lon": ("lon", [6.0, 7]), "sst": (("t", "z"), [[1.0], [2]])})
    assert buoy.sst.values.tolist() == drifter.sst.values.tolist() == [[1], [2]]
    assert drifter.lat.values.tolist() == [[5], [6]]


def test_stations_in_a_projection(read):
    places = {"x": ("site", [4321e3, 4421e3]), "y": ("site", [3210e3, 3210e3])}
    np.testing.assert_allclose(read(FORMS["orthogonal"] | places, crs="EPSG:3035").lat[0], 52)


@pytest.mark.parametrize("form", ["orthogonal", "indexed"])
def test_time_bounds_are_kept(read, form):
    dim, days, _ = FORMS[form]["t"]
    bounded = {"t": (dim, days, TIME | {"bounds": "edges"}), "edges": ((dim, "nv"), np.c_[days, np.add(days, 1)])}
    obs = read(FORMS[form] | bounded)
    np.testing.assert_array_equal(obs.time_bnds, np.c_[obs.time, obs.time + np.timedelta64(1, "D")])


def test_a_lazy_file_can_be_opened_again_and_again(obs, tmp_path, monkeypatch):
    monkeypatch.setattr("geosph.observations.items.LAZY_BYTES", 0)
    obs.to_netcdf(tmp_path / "obs.nc")
    opened = [open_observations(tmp_path / "obs.nc")]
    for _ in range(30):
        opened = [opened[-1], open_observations(tmp_path / "obs.nc")]
        assert [own.tas.count().compute() for own in opened] == [obs.tas.count()] * 2
