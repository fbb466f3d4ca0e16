"""`geosph demo`."""

from pathlib import Path
from typing import Any

import click

import geosph
from geosph.cli.fields import fit

_JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "synop_mslp": ("Sea-level pressure from SYNOP stations", {"variable": ["mslp"], "exact": {"fekete": 5}}),
    "ships_tas": (
        "Twelve months of air temperature from ships, as means over 2° boxes",
        {"variable": ["tas"], "exact": {"fekete": 4}},
    ),
    "radiosondes_jet": (
        "The jet streams, from the winds of radiosondes at 250 hPa",
        {"fitting": {"speed": "speed250", "direction": "direction250"}, "gridding": {}},
    ),
}


def run_demo(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, (about, own) in _JOBS.items():
        click.echo(about)
        usual = {"variable": [], "select": (), "gridding": {"uncertainty": True}}
        options: dict[str, Any] = {group: {} for group in ("exact", "fitting", "deriving", "reading")} | usual | own
        source = str(geosph.sample_path(name.split("_")[0]))
        fit([source], output=folder / f"{name}.nc", map_path=folder / f"{name}.png", **options)
        click.echo()
