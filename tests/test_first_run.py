"""A warning is for what the user should act on."""

import warnings

import numpy as np
import pandas as pd
import pytest

import geosph


def metars():
    rng = np.random.default_rng(0)
    minutes = np.where(rng.random(300) < 0.6, 53, rng.integers(31, 60, 300))
    table = pd.DataFrame({"lat": rng.uniform(30, 50, 300), "lon": rng.uniform(-120, -70, 300)})
    table["station"] = [f"K{i:03}" for i in range(300)]
    table["time"] = pd.Timestamp("2025-01-27 21:00") + pd.to_timedelta(minutes, "min")
    table["temp_c"] = (30 - table["lat"] / 2 + rng.normal(0, 1, 300)).round()
    table["wind_dir"] = np.where(rng.random(300) < 0.1, "VRB", "270")
    table.loc[0, "lat"] = np.nan
    return table.assign(**{f"other{i}": rng.normal(size=300) for i in range(12)})


def test_reports_round_the_hour_get_one_message():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        geosph.fit(geosph.open_observations(metars()), "temp_c").compute()
    assert ["freq='1h'" in str(warning.message) for warning in said] == [True]


def test_a_doubt_about_one_of_many_variables_waits_until_it_is_fitted():
    obs = geosph.open_observations(metars(), freq="1h")
    assert "Dropped 1 of 300" in obs.attrs["geosph_reading"]
    assert "VRB" in obs.attrs["geosph_reading"]
    geosph.fit(obs, "temp_c")
    with pytest.warns(geosph.GeosphWarning) as said:
        geosph.fit(obs.isel(time=0), "wind_dir")
    assert any("VRB" in str(warning.message) for warning in said)


def test_bounds_that_the_name_settles_are_in_the_repr_and_a_guess_is_a_warning():
    obs = geosph.open_observations(metars(), freq="1h")
    rain = np.maximum(obs.temp_c - 10, 0).drop_attrs(deep=False)
    assert "bounds     0 to inf" in repr(geosph.fit(obs.assign(rain=rain), "rain"))
    with pytest.warns(geosph.GeosphWarning, match="its many zeros"):
        geosph.fit(obs.assign(x=rain), "x")
