"""The commands that write fields: fit and grid."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geosph
from geosph.cli import summaries
from geosph.cli.arguments import derived, fit_options, is_wind, observations
from geosph.cli.console import print_rows, progress
from geosph.cli.options import Keywords
from geosph.cli.outputs import Outputs
from geosph.cli.selection import selected
from geosph.conventions.sources import source_files


def fit(
    sources: Sequence[str],
    *,
    variable: str | None,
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
    options = {"variable": variable, "select": select, **exact, **fitting, **reading}
    files = [
        fitting.get(name) for name in ("background", "covariance", "history_from", "networks_from", "known_breaks")
    ]
    outputs = Outputs(source_files(obs, exact, *files), options, deriving, gridding, **paths)
    with progress("Tuning"):
        fitted = (geosph.fit_wind if is_wind(fitting) else geosph.fit)(
            obs, **fit_options(obs, variable, exact, fitting)
        )
    _write(outputs, fitted, derived(fitted, deriving), started)


def grid(path: Path, *, select: Sequence[str], deriving: Keywords, gridding: Keywords, **paths: Any) -> None:
    started = time.perf_counter()
    outputs = Outputs(source_files(path), {"select": select}, deriving, gridding, **paths)
    fitted = geosph.load_reconstruction(path)
    shown = derived(fitted, deriving)
    shown = shown.isel(selected(shown._field.slices.to_dataset(name="_"), select))
    _write(outputs, fitted if deriving else shown, shown, started)


def _write(outputs: Outputs, fitted: Any, shown: Any, started: float) -> None:
    with progress("Computing") as report:
        diagnostics = outputs.write(fitted, shown, report)
    written = f"{', '.join(map(str, outputs.paths))} in {time.perf_counter() - started:.0f} s"
    print_rows(summaries.of_fit(fitted, diagnostics) | {"Wrote": written})
