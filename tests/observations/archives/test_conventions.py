"""What the archives' numbers mean: periods that end at their stamps, running totals, codes and clocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geosph import GeosphWarning

WHERE = "id,lat,lon\n901,52,6\n"
ENDS = pd.date_range("2021-06-01 01:00", periods=72, freq="h")
ISD = '"STATION","DATE","LATITUDE","LONGITUDE","TMP","AA1"\n'


def isd(reports):
    return ISD + "".join(f'"901","{time:%Y-%m-%dT%H:%M}","52","6","+0150,1","{group}"\n' for time, group in reports)


def rain_at_midnight(archive):
    tenths = 50 * (ENDS == "2021-06-03")
    if archive == "PRCP_1H":
        return isd((end, f"01,{own:04},9,1") for end, own in zip(ENDS, tenths, strict=True))
    if archive == "R1":
        rows = (f"901;{end:%Y%m%d%H};{own / 10};eor\n" for end, own in zip(ENDS, tenths, strict=True))
        return "STATIONS_ID;MESS_DATUM;R1;eor\n" + "".join(rows)
    starts = ENDS - pd.Timedelta("1h")
    rows = (f"901,{start:%Y%m%d},{start.hour + 1},{own}\n" for start, own in zip(starts, tenths, strict=True))
    return "# STN,YYYYMMDD,HH,RH\n" + "".join(rows)


@pytest.mark.filterwarnings("ignore:Merged", "ignore:.*incomplete reports")
@pytest.mark.parametrize("name", ["PRCP_1H", "R1", "RH"])
def test_the_last_hour_belongs_to_its_day(read, name):
    obs = read(rain_at_midnight(name), WHERE, freq="1D", totals=name, convert=True)
    assert list(obs[name][:3, 0]) == [0, 5, 0]
    assert not any(key.startswith("_") for key in obs[name].attrs)


@pytest.mark.filterwarnings("ignore:Merged", "ignore:.*incomplete reports")
def test_running_totals_and_overlapping_periods_are_not_added(read):
    steps = ((-45, 3), (-25, 7), (-7, 10))
    text = isd((end + pd.Timedelta(minutes=m), f"01,{tenths:04},9,5") for end in ENDS for m, tenths in steps)
    assert list(read(text, freq="1D", totals="PRCP_1H").PRCP_1H[:, 0]) == [24, 24, 24]
    with pytest.warns(GeosphWarning, match="overlap"):
        obs = read(isd((end, "06,0060,9,1") for end in ENDS[2::3]), freq="1D", totals="PRCP_6H")
    assert list(obs.PRCP_6H[:3, 0]) == [24, 24, 24]


def test_an_incomplete_amount_is_flagged(read):
    with pytest.warns(GeosphWarning, match="quality checks"):
        assert_allclose(read(isd(zip(ENDS, ["01,0010,I,1", "01,0020,3,1"], strict=False))).PRCP_1H[:, 0], [np.nan, 2])


def test_codes_are_no_amounts(read):
    with pytest.warns(GeosphWarning, match="trace"):
        obs = read(
            "STN,YYYYMMDD,RD,SX,\n" + "".join(f"901,2021020{i + 1},1,{cm},\n" for i, cm in enumerate([3, 997, 998])),
            WHERE,
        )
    assert_allclose(obs.SX[:, 0], [3, 0, np.nan])
    text = "STATIONS_ID;MESS_DATUM;V_N;WW;eor\n901;2021020101;8;61;eor\n901;2021020102;-1;71;eor\n"
    obs = read(text, WHERE, freq="1D")
    assert (obs.V_N.item(), obs.WW.item()) == (8, 61)


def test_dwds_clocks(read):
    text = "STATIONS_ID;MESS_DATUM;TT_10;eor\n901;199912312350;1;eor\n901;200001010000;2;eor\n"
    assert list(read(text, WHERE).time.dt.strftime("%H%M")) == ["2250", "0000"]
    assert read("STATIONS_ID;MESS_DATUM;FG_LBERG;eor\n901;1990070111:18;200;eor\n", WHERE).time.dt.minute == 18
