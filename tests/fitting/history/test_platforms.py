import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph

DAYS = 40
WEATHER = weather(DAYS, 0.1)
SEA = dict(zip(("lat", "lon"), region(40, 5, (-18, -2, 42, 53)), strict=True))


def truth(lat, lon):
    return 15 - 0.5 * (lat - 47) + 4 * np.sin(lon / 4) + WEATHER(lat, lon)


def land_and_sea(land, ships):
    rng = np.random.default_rng(land)
    lat, lon = (np.tile(angles, (DAYS, 1)) for angles in region(land + ships, box=(0, 15, 40, 55)))
    voyage = rng.uniform(0, 7, (2, 1, ships)) + rng.uniform(0.2, 0.5, (2, 1, ships)) * np.arange(DAYS)[:, None]
    lat[:, land:], lon[:, land:] = 47.5 + 7.5 * np.sin(voyage[0]), -10 + 10 * np.sin(voyage[1])
    values = np.array([truth(lat[day], lon[day])[day] for day in range(DAYS)]) + rng.normal(0, 0.2, lat.shape)
    both = ("time", "station")
    return dated(lat[0], lon[0], values, "D").assign_coords(lat=(both, lat), lon=(both, lon))


def error_at_sea(fitted):
    return rms(fitted.at(**SEA).tas - truth(**SEA))


@pytest.mark.parametrize(("land", "ships"), [(60, 20), (25, 45), (2, 30)])
def test_ships_make_the_normals_at_sea(land, ships):
    obs = land_and_sea(land, ships)
    learned = geosph.fit(obs, "tas", history=True)
    assert error_at_sea(learned) < 1.05 * error_at_sea(geosph.fit(obs, "tas"))
    assert learned.history.normal.notnull().sum() == land * (land > 3)


def test_such_a_history_is_saved_and_used_again(tmp_path):
    obs = land_and_sea(25, 30)
    fitted = geosph.fit(obs.chunk(time=7), "tas", history=True, exact=["s1"])
    fitted.save(tmp_path / "fit.nc")
    history = geosph.load_reconstruction(tmp_path / "fit.nc").history
    again = geosph.fit(obs.isel(time=[-1]), "tas", history=history, exact=["s1"])
    assert_allclose(again.at(**SEA).tas, fitted.isel(time=[-1]).at(**SEA).tas, atol=1e-6)


@pytest.mark.parametrize("strays", [0, 60_000], ids=["a column each", "packed"])
@pytest.mark.filterwarnings("ignore:A slice has typically")
def test_reports_with_no_id_count_as_platforms(strays):
    """Each is a station of its own to the reader, which packs the table if they are very many."""
    table = land_and_sea(25, 30).to_dataframe().reset_index()
    is_ship = table.station.str[1:].astype(int) >= 25
    table.loc[is_ship, "station"] = [f"report {i}" for i in range(is_ship.sum())]
    blank = pd.DataFrame({"time": np.resize(table.time.unique(), strays), "other": 1.0})
    blank["lat"], blank["lon"] = region(strays)
    obs = geosph.open_observations(pd.concat([table, blank.assign(station=[f"x{i}" for i in range(strays)])]))
    assert ("station_id" in obs.coords) == bool(strays)
    learned = geosph.fit(obs, "tas", history=True)
    assert learned.history.normal.sel(station="s3").notnull().all()
    assert error_at_sea(learned) < 1.05 * error_at_sea(geosph.fit(land_and_sea(25, 30), "tas"))
