"""Several variables in one fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import dated, region, weather

import geosph
from geosph.cli import main
from geosph.conventions.order import ordered_pairs
from geosph.quantity import Quantity

GRID = {"resolution": 1, "region": (0, 20, 40, 55)}


@pytest.fixture(scope="module")
def obs():
    """The minimum is in kelvin, and known only in the south."""
    lat, lon = region(30)
    obs = dated(lat, lon, 20 - 3 * np.maximum(lat - 47, 0) + weather(37)(lat, lon)).rename(tas="tmax")
    return obs.assign(tmin=(obs.tmax + 272.15).where(obs.lat < 47).assign_attrs(units="K"))


@pytest.fixture(scope="module")
def fits(obs):
    return geosph.fit(obs.isel(time=slice(36)), ["tmin", "tmax"], degree={"tmin": 20}).compute()


def test_each_is_as_alone_but_stays_in_order(obs, fits):
    assert fits.degree["tmin"] == 20 != fits.degree["tmax"]
    both = fits.to_grid(**GRID, uncertainty=True)
    low, high = (fits[name].to_grid(**GRID)[name] for name in fits)
    in_order = low - 273.15 < high
    assert 0.1 < float(in_order.mean().compute()) < 0.99
    assert_allclose(both.tmin.where(in_order), low.where(in_order))
    assert_allclose(both.tmax, high.where(in_order, (low - 273.15 + high) / 2))
    assert (both.tmin - 273.15 <= both.tmax + 1e-10).all()
    assert_allclose(fits.anomalies().to_grid(**GRID).tmin, fits["tmin"].anomalies().to_grid(**GRID).tmin)


@pytest.mark.filterwarnings("ignore:The model no longer suits")  # these reports have no other noise
def test_they_grow_in_one_file_and_flag_crossed_reports(obs, fits, tmp_path):
    fits.save(path := tmp_path / "fits.nc")
    month = obs.isel(time=[36]).copy(deep=True)
    station = int(month.tmin.notnull().argmax("station").item())
    month.tmin[0, station] += 1.2
    with pytest.warns(geosph.GeosphWarning, match="out of order in 1 report"):
        geosph.load_reconstruction(path).extend(month).save(path)
    grown = geosph.load_reconstruction(path)
    assert np.argwhere(grown.stations.tmax_crossed.values).tolist() == [[36, station]]
    xr.testing.assert_allclose(grown.isel(time=slice(36)).to_grid(**GRID), fits.to_grid(**GRID))
    with pytest.raises(geosph.GeosphError, match="never overwritten"):
        grown["tmin"].save(path)


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        ("TMAX TMIN PRCP", ["TMIN TMAX"]),
        ("tn tg tx", ["tn tg", "tn tx", "tg tx"]),
        ("min_temp max_temp max_wind", ["min_temp max_temp"]),
        ("tasmin tasmax hursmin", ["tasmin tasmax"]),
        ("tmpf dwpf", ["dwpf tmpf"]),
        ("tmin dewpoint minutes", []),
    ],
)
def test_order_by_name(names, pairs):
    assert [f"{low} {high}" for low, high, *_ in ordered_pairs([Quantity.named(n, {}) for n in names.split()])] == pairs


def test_order_by_cf():
    def named(name, method):
        return Quantity.named(name, {"standard_name": "air_temperature", "cell_methods": f"time: {method}"})

    assert ordered_pairs([named("a", "maximum"), named("b", "minimum")]) == [("b", "a", 1, 0)]


def test_the_monthly_commands(obs, tmp_path, monkeypatch):
    def run(line, code=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    obs.isel(time=slice(36)).to_netcdf("past.nc")
    obs.isel(time=[36]).to_netcdf("new.nc")
    (obs.isel(time=[36]) + 1).to_netcdf("late.nc")
    run("fit past.nc -v tmin -v tmax --degree 20 --save record.nc")
    before = Path("record.nc").read_bytes()
    run("extend record.nc new.nc --map nothing.unknown", 1)
    assert Path("record.nc").read_bytes() == before
    outputs = "--region 0,20,40,47 --rolling-mean 2 -o grid.nc --ranking ranks.csv --series series.png"
    run(f"extend record.nc new.nc {outputs}")
    assert xr.load_dataset("grid.nc")[["tmin", "tmax"]].sizes["time"] == 37
    assert pd.read_csv("ranks_tmax.csv")["out_of"].iloc[-1] == 3
    assert Path("series_tmin.png").exists()
    before = Path("record.nc").read_bytes()
    assert "stays as it is" in run("extend record.nc new.nc")
    assert "--replace" in run("extend record.nc late.nc", 1)
    assert Path("record.nc").read_bytes() == before
    run("extend record.nc late.nc --replace --percentiles --select time=1994 --region auto -o grid.nc")
    assert xr.load_dataset("grid.nc").tmax.attrs["units"] == "%"
