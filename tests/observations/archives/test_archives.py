import zipfile

import archive_samples as samples
import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from geosph import GeosphError, GeosphWarning, open_observations


def test_ghcn_monthly_with_its_inventory_beside_it(tmp_path):
    (tmp_path / "ghcnm.dat").write_text(samples.MONTHLY)
    (tmp_path / "ghcnm.inv").write_text(samples.INVENTORY)
    for source in ("ghcnm.dat", "ghcnm.*"):
        with pytest.warns(GeosphWarning, match="quality checks: 1 of 'TAVG'"):
            obs = open_observations(tmp_path / source)
        assert_allclose(obs.TAVG[:5], [[-1.5, 25], [-0.5, nan], [0.5, nan], [nan, nan], [2.5, nan]])
    assert_allclose([obs.lat, obs.lon, obs.elevation], [[48.25, -10], [-16.5, 120.125], [198, nan]])
    assert (obs.TAVG.units, obs.TAVG.standard_name, obs.TMAX.max(), obs.NAME[0]) == (
        "degC",
        "air_temperature",
        7,
        "UPPER FORD",
    )
    assert obs.time_bnds[11, 1] == np.datetime64("1991-01-01")
    assert "Recognised as GHCN-Monthly." in obs.encoding["notes"]
    assert open_observations(tmp_path / "ghcnm.dat", keep_flagged=True).TAVG[3, 0] == 1.5


def test_ghcn_daily(read):
    with pytest.warns(GeosphWarning, match="1 of 'PRCP'"):
        obs = read(samples.DAILY, samples.DAILY_LIST)
    assert_allclose(obs.TMIN[:, 0], -np.arange(29) / 10)
    assert (obs.PRCP.sum(), obs.PRCP.units, obs.NAME.item(), obs.time[-1]) == (
        12.3,
        "mm",
        "UPPER FORD",
        np.datetime64("2000-02-29"),
    )


@pytest.mark.parametrize("header", ["", "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"])
def test_ghcn_daily_by_year(read, header):
    with pytest.warns(GeosphWarning, match="1 of 'PRCP'"):
        obs = read(header + samples.BY_YEAR, samples.DAILY_LIST)
    assert_allclose([obs.TMIN[:, 0], obs.PRCP[:, 0]], [[-5.6, nan], [nan, 0.5]])


def test_ghcn_daily_by_station_keeps_its_tenths_unless_converted(read):
    with pytest.warns(GeosphWarning, match="1 of 'TMAX'"):
        obs = read(samples.BY_STATION)
    assert (obs.TMAX.max(), obs.TMAX.units) == (211, "0.1 degC")
    assert_allclose(read(samples.BY_STATION, convert=True, keep_flagged=True).TMAX[:, 0], [21.1, 65])


def test_gsod(read):
    obs, metric = read(samples.GSOD), read(samples.GSOD, convert=True)
    assert (obs.TEMP.units, metric.TEMP.units, obs.station.item()) == ("degF", "degC", "01000099999")
    assert_allclose(
        obs[["TEMP", "STP", "PRCP"]].to_array()[..., 0], [[50, nan, 32], [1007.8, nan, 999.9], [0.5, nan, 0]]
    )
    assert_allclose(metric[["TEMP", "WDSP", "PRCP"]].to_array()[:, 0, 0], [10, 5.14444, 12.7], rtol=1e-5)


def test_isd(read):
    with pytest.warns(GeosphWarning) as caught:
        obs = read(samples.ISD)
    assert ["1 of 'TMP'" in str(caught[0].message), "1 further" in str(caught[1].message)] == [True, True]
    got = obs[["TMP", "SLP", "WND_SPEED", "WND_DIRECTION", "PRCP_6H", "PRCP_1H"]].to_array()[..., 0]
    assert_allclose(got, [[-1.3, nan], [1012.4, nan], [5.1, 0], [270, nan], [2.5, nan], [nan, 0]])


@pytest.mark.parametrize(("code", "kept"), [*((code, True) for code in "01459"), *((code, False) for code in "2367")])
@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
def test_isd_leaves_out_what_is_suspect_or_erroneous(read, code, kept):
    obs = read(samples.ISD.replace("+0450,3", f"+0450,{code}").replace("01,0000,2,1", f"01,0070,2,{code}"))
    assert_allclose([obs.TMP[1, 0], obs.PRCP_1H[1, 0]], [45, 7] if kept else [nan, nan])


def test_dwd_from_its_zip(read, tmp_path):
    plain = read(samples.DWD, samples.DWD_LIST.encode("latin-1"))
    with zipfile.ZipFile(tmp_path / "tageswerte.zip", "w") as archive:
        archive.writestr("produkt_klima_tag.txt", samples.DWD)
        archive.writestr("Metadaten.txt", "")
    obs = open_observations(tmp_path / "tageswerte.zip", stations=tmp_path / "stations.txt")
    assert obs.identical(plain)
    assert_allclose([obs.TMK[:, 0], obs.RSK[:, 0]], [[nan, -2.5], [1.5, 0]])
    assert (obs.Stationsname.item(), obs.lon.item(), obs.RSK.units) == ("Ober der Furt (Süd)", 8.25, "mm")


def test_knmi(read):
    with pytest.warns(GeosphWarning, match="trace"):
        obs, metric = read(samples.KNMI), read(samples.KNMI, convert=True)
    assert list(obs.time.values) == [np.datetime64("2020-01-01T01"), np.datetime64("2020-01-02")]
    assert_allclose([obs["T"][:, 0], obs.RH[:, 0], obs.DD[:, 0]], [[41, nan], [0, 12], [nan, 180]])
    assert (metric["T"].max(), metric.RH.max(), obs.elevation.item()) == (4.1, 1.2, -2)


@pytest.mark.parametrize("ending", ["", " 7x00  0\n"])
def test_a_damaged_record_is_named_by_its_line(read, ending):
    with pytest.raises(GeosphError, match=r"table\.dat: Line 3"):
        read(samples.MONTHLY[:-9] + ending, samples.INVENTORY)
