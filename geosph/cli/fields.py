"""The commands that write fields: fit, grid and extend."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geosph
from geosph.cli import summaries
from geosph.cli.arguments import derived, each_fit, fit_options, is_wind, observations
from geosph.cli.console import print_rows, progress
from geosph.cli.options import Keywords
from geosph.cli.outputs import Outputs
from geosph.cli.selection import selected
from geosph.conventions.sources import source_files


def fit(
    sources: Sequence[str],
    *,
    variable: Sequence[str],
    select: Sequence[str],
    exact: Keywords,
    fitting: Keywords,
    deriving: Keywords,
    gridding: Keywords,
    reading: Keywords,
    **paths: Any,
) -> None:
    started = time.perf_counter()
    obs = observations(sources, reading, select)
    wanted: Any = list(variable) if len(variable) > 1 else next(iter(variable), None)
    options = {"variable": wanted, "select": select, **exact, **fitting, **reading}
    files = [
        fitting.get(name) for name in ("background", "covariance", "history_from", "networks_from", "known_breaks")
    ]
    outputs = Outputs(source_files(obs, exact, *files), options, deriving, gridding, **paths)
    with progress("Tuning"):
        fitted = (geosph.fit_wind if is_wind(fitting) else geosph.fit)(obs, **fit_options(obs, wanted, exact, fitting))
    _write(outputs, fitted, derived(fitted, deriving), started)


def grid(path: Path, *, select: Sequence[str], deriving: Keywords, gridding: Keywords, **paths: Any) -> None:
    started = time.perf_counter()
    outputs = Outputs(source_files(path), {"select": select}, deriving, gridding, **paths)
    fitted = geosph.load_reconstruction(path)
    shown = _shown(fitted, deriving, select)
    _write(outputs, fitted if deriving else shown, shown, started)


def extend(
    path: Path,
    sources: Sequence[str],
    *,
    replace: bool,
    extending: Keywords,
    select: Sequence[str],
    deriving: Keywords,
    gridding: Keywords,
    reading: Keywords,
    **paths: Any,
) -> None:
    started = time.perf_counter()
    record = geosph.load_reconstruction(path)
    obs = observations(sources, reading, ())
    options = {"select": select, **extending, **reading}
    outputs = Outputs(source_files(path, obs, extending), options, deriving, gridding, **paths)
    given = dict.fromkeys(("exact", "weights", "errors", "background")) | extending
    with progress("Fitting"):
        extended = record._extended(obs, given, replacing=replace, skip_repeats=True)
    pairs = zip(each_fit(record).values(), each_fit(extended).values(), strict=True)
    if all(old._field.fit is new._field.fit for old, new in pairs):
        print_rows({"Record": f"{path} has these reports already, and stays as it is"})
    else:
        outputs.save = path
    _write(outputs, extended, _shown(extended, deriving, select), started)


def _shown(fitted: Any, deriving: Keywords, select: Sequence[str]) -> Any:
    shown = derived(fitted, deriving)
    slices = next(iter(each_fit(shown).values()))._field.slices
    return shown.isel(selected(slices.to_dataset(name="_"), select))


def _write(outputs: Outputs, fitted: Any, shown: Any, started: float) -> None:
    with progress("Computing") as report:
        diagnostics = outputs.write(fitted, shown, report)
    *others, last = (summaries.of_fit(one, diagnostics[name]) for name, one in each_fit(fitted).items())
    for rows in others:
        print_rows(rows)
    written = ", ".join(map(str, outputs.written))
    print_rows(last | {"Wrote": written and f"{written} in {time.perf_counter() - started:.0f} s"})
