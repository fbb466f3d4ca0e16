import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import dataset, scattered, wavy

import geosph
from geosph.quantity import Kind, Quantity


@pytest.mark.parametrize(
    ("name", "attrs", "kind"),
    [
        ("dailyRain24h", {}, Kind.AMOUNT),
        ("x", {"standard_name": "lwe_thickness_of_precipitation_amount"}, Kind.AMOUNT),
        ("RR1", {"units": "mm"}, Kind.AMOUNT),
        ("terrain", {}, Kind.PLAIN),
        ("drainage", {"long_name": "strain in Bahrain"}, Kind.PLAIN),
        ("snowdon_pressure", {}, Kind.PLAIN),
        ("pr", {"units": "hPa"}, Kind.PLAIN),
        ("rain", {"standard_name": "air_pressure"}, Kind.PLAIN),
        ("snow_temperature", {}, Kind.PLAIN),
        ("exchange_depth", {"long_name": "entrendre"}, Kind.PLAIN),
        ("t", {"long_name": "bias-corrected temperature under climate change"}, Kind.PLAIN),
        ("rain_anomaly", {}, Kind.DIFFERENCE),
        ("t", {"units_metadata": "temperature: difference"}, Kind.DIFFERENCE),
        ("dd", {"long_name": "wind direction anomaly"}, Kind.DIFFERENCE),
        ("WindDir10m", {"units": "degrees"}, Kind.DIRECTION),
        ("dd", {"units": "K day"}, Kind.PLAIN),
        ("q", {"long_name": "specific humidity"}, Kind.POSITIVE),
        ("RH", {}, Kind.FRACTION),
        ("u", {"standard_name": "eastward_wind"}, Kind.SIGNED),
        ("rain", {"long_name": "probability of rain above 1 mm"}, Kind.PROBABILITY),
    ],
)
def test_a_kind_goes_by_standard_name_units_and_whole_words(name, attrs, kind):
    assert Quantity.named(name, attrs).kind is kind


@pytest.mark.parametrize(
    ("offered", "wanted", "expected"),
    [
        ({"units": "K"}, {"units": "degC"}, (1, -273.15)),
        ({"units": "K", "long_name": "temperature anomaly"}, {"units": "degC"}, (1, 0)),
        ({"units": "degC"}, {"units": "degF", "standard_name": "air_temperature_anomaly"}, (1.8, 0)),
        ({"units": "degF", "units_metadata": "temperature: difference"}, {"units": "K"}, (1 / 1.8, 0)),
    ],
)
def test_a_difference_of_temperatures_has_no_offset(offered, wanted, expected):
    assert_allclose(Quantity.named("a", offered).conversion_to(Quantity.named("b", wanted), ""), expected, atol=1e-6)


def test_thresholds_and_covariates_of_anomalies_have_none_either(climate):
    chances = [
        climate.anomalies().exceedance(threshold).at(lat=10, lon=20).tas
        for threshold in (0.5, xr.DataArray(0.5, attrs={"units": "degC"}))
    ]
    assert_allclose(*chances)
    lat, lon = scattered(60)
    sea = np.random.default_rng(1).normal(size=60)
    obs = dataset(lat, lon, wavy(lat, lon) + 2 * sea).assign(sst_anomaly=("station", sea, {"units": "degC"}))
    fitted = geosph.fit(obs, "tas", covariates=["sst_anomaly"], smoothing=0, degree=3)
    found = fitted.at(lat=10, lon=20, covariates={"sst_anomaly": xr.DataArray(1.0, attrs={"units": "K"})})
    assert_allclose(found.tas, wavy(10, 20) + 2)
