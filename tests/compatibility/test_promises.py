"""Programs and files that worked with a release work with this one."""

import json
from pathlib import Path

import numpy as np
import pytest
import record
import xarray as xr
from click.testing import CliRunner

import geosph
from geosph.cli import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
FITS = [path for release in RELEASES for path in sorted(release.glob("*.nc"))]
by_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
by_fit = pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.parent.name}-{path.stem}")


@by_release
def test_every_call_still_binds(release):
    today = record.python_interface()
    for name, before in json.loads((release / "interface.json").read_text())["python"].items():
        now = today[name]
        # A parameter that was required may have gained a default.
        required = {name for name, _, default in before if default is None}
        now = [[name, kind, None if name in required else default] for name, kind, default in now]
        # That default now gives the mean of a censored variable, whose fit kept its total before too.
        if ["statistic", "KEYWORD_ONLY", "'median'"] in before:
            now = [[name, kind, "'median'" if name == "statistic" else default] for name, kind, default in now]
        positional = [parameter for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [parameter for parameter in before if parameter not in now] == [], name
        assert [p for p in now if p not in before and p[2] is None and not p[1].startswith("VAR_")] == [], name


@by_release
def test_every_flag_still_parses(release):
    today = record.command_line()
    for command, flags in json.loads((release / "interface.json").read_text())["commands"].items():
        for flag, before in flags.items():
            now = today[command][flag]
            assert set(before["choices"]) <= set(now["choices"]), (command, flag)
            assert before["multiple"] <= now["multiple"], (command, flag)
            assert before["is_flag"] == now["is_flag"], (command, flag)
        assert {flag for flag, now in today[command].items() if now["required"]} <= {
            flag for flag, before in flags.items() if before["required"]
        }


def assert_gives(fitted, path):
    found, is_early = record.results(fitted), path.parent.name in ("0.1", "0.2")
    with np.load(path.with_suffix(".npz")) as expected:
        for name, values in expected.items():
            if is_early and name == "mean_tas" and "transform" in repr(fitted):  # they averaged the median
                np.testing.assert_array_equal(found[name], fitted.area_mean().tas)
                assert (found[name] >= values * (1 - 1e-6)).all()
                continue
            if is_early and "_std" in name and "anomaly" in repr(fitted):  # they took errors to be new in each slice
                np.testing.assert_allclose(np.nanmean(found[name] ** 2), np.nanmean(values**2), rtol=0.6, err_msg=name)
                continue
            is_error_bar = "_std" in name and not name.startswith("diagnostics")  # computed on loading
            size = np.nanmax(np.abs(values.astype(float))) * (1e-6 if is_error_bar or values.dtype == "f4" else 1e-9)
            np.testing.assert_allclose(found[name], values, rtol=0.03 * is_error_bar, atol=size + 1e-300, err_msg=name)


@by_fit
def test_saved_fits_give_the_same_values_and_error_bars(path, tmp_path):
    loaded = geosph.load_reconstruction(path)
    loaded.save(tmp_path / "again.nc")
    again = geosph.load_reconstruction(tmp_path / "again.nc")
    assert_gives(again, path)
    covariates = {"h": 0.5} if "elevation, h" in repr(loaded) else None
    xr.testing.assert_allclose(*(fit.at(**record.PLACES, covariates=covariates) for fit in (loaded, again)), rtol=1e-12)


@pytest.mark.parametrize("name", ["unsmoothed", "patches", "covariates", "sqrt", "levels", "moving"])
def test_a_released_smoothing_repeats_its_fit(name):
    with np.load(RELEASES[0] / f"{name}.npz") as expected:
        np.testing.assert_allclose(record.results(record.fits()[name])["points_tas"], expected["points_tas"], rtol=1e-7)


@by_release
def test_stored_grids_serve_as_pictures_and_as_grids(release, tmp_path):
    grid, fit = str(release / "grid.nc4"), str(release / "tuned.nc")
    for words in (["plot", grid, "-o", tmp_path / "a.png"], ["grid", fit, "--like", grid, "-o", tmp_path / "a.nc"]):
        assert CliRunner().invoke(main, list(map(str, words))).exit_code == 0
