from dataclasses import replace

import numpy as np
import pytest
from support import SMOOTHING, scattered

from geosph.core import Smoothing
from geosph.core.covariance.kinds import kernel_for
from geosph.core.network import Network
from geosph.core.systems.posterior import PatchPosterior

CLOSED = Smoothing(penalty=0.01, kappa=3e5, nu=1.8, zonal=1, closed_form=True)
CASES = {
    "globe": (SMOOTHING, 1),
    "slopes": (replace(SMOOTHING, slopes=((0.0, 0.1),)), 1),
    "centred": (replace(SMOOTHING, centred=True), 1),
    "wind": (SMOOTHING.for_wind(), 1),
    "street": (CLOSED, 1e-5),
}


def sites(smoothing, size, covariate=None):
    """The kernel, and the features of 131 sites with one covariate."""
    (lat, lon), rng = scattered(131), np.random.default_rng(1)
    covariate = rng.normal(size=131) if covariate is None else covariate
    kernel = kernel_for(smoothing, 20)
    sites = kernel.site_kind(40 * (size < 1) + size * lat, size * lon, np.arange(131) % kernel.site_kind.components)
    network = Network(sites, np.ones(131), covariate[:, None])
    return kernel, kernel.station_features(network)


def variances(kernel, features, noise, patches):
    precisions, prior = np.ones(features.patterns.shape[1]), kernel.variance_without_patterns(features)
    return PatchPosterior(kernel.tables, features, precisions, features, prior).variances(noise, patches)


def kriged(kernel, features, noise, own):
    """The variance of universal kriging at all sites, by LAPACK."""
    given, free = features[own], features.drift.shape[1]
    matrix = kernel.between(given, given) + np.diag(noise[own])
    matrix = np.block([[matrix, given.drift], [given.drift.T, np.zeros((free, free))]])
    right = np.vstack([kernel.between(given, features), features.drift.T])
    return kernel.variance(features) - (right * np.linalg.solve(matrix, right)).sum(axis=0)


@pytest.mark.parametrize("case", CASES)
def test_one_patch_gives_the_variance_of_kriging(case):
    (kernel, features), noise, every = sites(*CASES[case]), np.linspace(0.01, 0.1, 131), np.arange(131)
    found = variances(kernel, features, noise, [(every, every)])
    np.testing.assert_allclose(found, kriged(kernel, features, noise, every), rtol=1e-8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("usual", [1e-1, 1e-7])
def test_several_patches_keep_their_digits_even_where_the_variance_is_tiny(case, usual):
    (kernel, features), noise = sites(*CASES[case]), np.where(np.arange(131) % 9 == 0, 1e-7, usual)
    patches = [(np.arange(70), np.arange(0, 131, 2)), (np.arange(50, 131), np.arange(1, 131, 2))]
    found = variances(kernel, features, noise, patches)
    for own, wanted in patches:
        np.testing.assert_allclose(found[wanted], kriged(kernel, features, noise, own)[wanted], rtol=2e-4)


def test_a_patch_whose_stations_share_a_covariate_goes_on_without_it():
    (kernel, features), noise = sites(SMOOTHING, 1, 1.0 * (np.arange(131) > 100)), np.full(131, 0.01)
    found = variances(kernel, features, noise, [(np.arange(60), np.arange(131))])
    without = replace(features, drift=features.drift[:, :1])
    np.testing.assert_allclose(found, kriged(kernel, without, noise, np.arange(60)), rtol=2e-4)


def test_two_noiseless_stations_at_one_place_tell_what_one_does():
    (kernel, features), noise = sites(SMOOTHING, 1), np.zeros(131)
    found = variances(kernel, features, noise, [(np.r_[0:20, 0:20], np.arange(131))])
    np.testing.assert_allclose(found, kriged(kernel, features, noise, np.arange(20)), rtol=1e-4, atol=1e-7)
