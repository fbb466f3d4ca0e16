"""`geosph demo`."""

from pathlib import Path

import click

import geosph
from geosph.cli.fields import fit


def run_demo(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for sample, variable, m, about in (
        ("synop", "mslp", 5, "Sea-level pressure from SYNOP stations"),
        ("ships", "tas", 4, "Twelve months of air temperature from ships, as means over 2° boxes"),
    ):
        click.echo(about)
        stem = folder / f"{sample}_{variable}"
        paths = {"output": stem.with_suffix(".nc"), "map_path": stem.with_suffix(".png")}
        source = [str(geosph.sample_path(sample))]
        fit(
            source,
            variable=variable,
            select=(),
            exact={"fekete": m},
            fitting={},
            gridding={"uncertainty": True},
            reading={},
            **paths,
        )
        click.echo()
