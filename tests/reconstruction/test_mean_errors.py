"""The error of an area mean takes nodes that lie close together as one."""

import numpy as np
import pytest
import shapely
import xarray as xr

import geosph
from geosph.core.solvers import means


@pytest.mark.parametrize(("count", "noise"), [(60, 0.05), (60, 0.5), (500, 0.1)])
def test_merged_nodes_give_the_error_of_all_nodes(count, noise, monkeypatch):
    rng = np.random.default_rng(count)
    lat = rng.uniform(44, 56, count)
    lon = rng.uniform(4, 17, count)
    frequencies = np.geomspace(0.1, 3, 60) * rng.normal(size=(2, 60))
    waves = np.sin(np.c_[lat, lon] @ frequencies + rng.uniform(0, 7, 60)) / np.geomspace(1, 10, 60)
    values = waves.sum(axis=1) + rng.normal(0, noise, count)
    obs = xr.Dataset({"f": ("station", values)}, {"lat": ("station", lat), "lon": ("station", lon)})
    fitted = geosph.fit(obs, "f").compute()
    area = {"box": shapely.box(5, 45, 16, 55)}
    sizes = []
    merged = means.merged

    def counted(method, area, shares):
        result = merged(method, area, shares)
        sizes.append(len(result[0]) / len(area))
        return result

    monkeypatch.setattr(means, "merged", counted)
    quick = fitted.area_mean(mask=area, uncertainty=True).f_std.item()
    assert max(sizes) < 0.5
    monkeypatch.setattr(means, "merged", lambda method, area, shares: (area, shares))
    full = fitted.area_mean(mask=area, uncertainty=True).f_std.item()
    assert quick != full
    assert quick == pytest.approx(full, rel=0.02)
