import numpy as np
import pandas as pd
import pytest
from support import dated, region, rms, weather

import geosph
from geosph import GeosphError

LAT, LON = region(30)
PLACES = {"lat": [44, 47, 51], "lon": [6, 10, 13]}
BASELINE = ("1991", "1993")


def warming(freq="MS", slices=74, per_year=12):
    rng, height = np.random.default_rng(0), np.random.default_rng(1).uniform(0, 900, 30)
    values = 20 + 0.6 * np.arange(slices)[:, None] / per_year + rng.normal(0, 1, 30) - height / 150
    values += 0.5 * weather(slices, 0.1)(LAT, LON) + rng.normal(0, 0.1, (slices, 30))
    values[: slices // 3, :4] = np.nan
    return dated(LAT, LON, values, freq, elevation=height)


@pytest.mark.parametrize(
    ("obs", "options", "relative"),
    [
        (warming(), {}, False),
        (warming() + 273, {"transform": "log", "covariates": ["elevation"], "exact": ["s9"]}, False),
        (warming().assign(tas=lambda obs: obs.tas.drop_attrs().assign_attrs(units="K")), {"bounds": (0, None)}, True),
        (warming("10D", 222, 36.5), {}, False),
        (warming("YS", 14, 1).expand_dims(level=[1, 2], axis=1), {}, False),
    ],
    ids=["months", "options", "percent", "days", "levels"],
)
def test_new_slices_have_the_anomalies_of_a_fit_of_the_whole_record(obs, options, relative):
    together = geosph.fit(obs, "tas", history=True, **options).anomalies(BASELINE, relative=relative)
    history = geosph.fit(obs.isel(time=slice(-2)), "tas", history=True, **options).history
    new = geosph.fit(obs.isel(time=[-2, -1]), "tas", history=history, **options).anomalies(BASELINE, relative=relative)
    expected = together.isel(time=[-2, -1]).at(**PLACES).tas - 100 * relative
    assert rms(new.at(**PLACES).tas - 100 * relative - expected) < 0.04 * rms(expected)
    assert "1991 to 1993" in repr(new)


def test_it_survives_a_file_and_refuses_what_it_cannot_know(tmp_path):
    obs = warming()
    geosph.fit(obs.isel(time=slice(-1)), "tas", history=True).save(tmp_path / "old.nc")
    history = geosph.load_reconstruction(tmp_path / "old.nc").history
    new = geosph.fit(obs.isel(time=[-1]), "tas", history=history)
    new.anomalies(BASELINE).save(tmp_path / "new.nc")
    loaded = geosph.load_reconstruction(tmp_path / "new.nc").isel(time=0)
    assert rms(loaded.at(**PLACES).tas - new.anomalies(BASELINE).at(**PLACES).tas) < 1e-9
    older = geosph.fit(obs.isel(time=[-1]), "tas", history=history.drop_vars("yearly_anomaly"))
    for request, words in (
        (lambda: new.anomalies(("1961", "1992")), "mostly outside the history's record"),
        (lambda: new.anomalies(("1991-03", "1995-02")), "whole years"),
        (lambda: older.anomalies(BASELINE), "Learn it again"),
    ):
        with pytest.raises(GeosphError, match=words):
            request()


@pytest.mark.parametrize("months", [(12, 1), (6, 7, 8), (1, 7), (3,)])
def test_the_seasons_are_the_months_that_the_record_has(months):
    times = pd.date_range("1991", periods=96, freq="MS")
    values = times.month.values[:, None] + 0.2 * weather(96, 0.1)(LAT, LON)
    fitted = geosph.fit(dated(LAT, LON, values).isel(time=times.month.isin(months)), "tas", history=True)
    assert fitted.history.sizes["season"] == len(months)
    assert abs(fitted.history.normal.mean("station") - sorted(months)).max() < 0.2
