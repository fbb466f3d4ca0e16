"""The commands and their arguments."""

from pathlib import Path
from typing import Any

import click

from geosph._version import __version__
from geosph.cli import options
from geosph.cli.cluster import running_on
from geosph.cli.console import plain_speaking, spell_out_what_cannot_be_printed
from geosph.cli.options import Keywords

_sources = click.argument("sources", nargs=-1, required=True, metavar="FILE...")


class _Commands(click.Group):
    def main(self, *arguments: Any, **keywords: Any) -> Any:
        spell_out_what_cannot_be_printed()
        return super().main(*arguments, **keywords)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def main() -> None:
    """Turn scattered observations into fields. Start with: geosph demo --output out"""


@main.command()
@_sources
@options.variables
@options.products
@click.option("--save", type=options.PATH, help="Keep the fit, for 'geosph grid' and 'geosph plot'.")
@click.option("--rejected", type=options.PATH, help="CSV of the rejected reports.")
@options.select
@options.exact
@options.fitting
@options.deriving
@options.gridding
@options.cluster
@options.reading
def fit(sources: tuple[str, ...], cluster: Keywords, **arguments: Any) -> None:
    """Fit station reports, and write a grid, a map or the fit itself."""
    if not any(arguments[name] for name in (*options.PRODUCTS, "save", "rejected")):
        raise click.UsageError(
            "Nothing would be written. Give --output, --map, --area-mean, --series, --save or --rejected."
        )
    with plain_speaking(), running_on(**cluster):
        from geosph.cli import fields

        fields.fit(sources, **arguments)


@main.command()
@click.argument("path", metavar="FIT", type=options.PATH)
@options.products
@options.select
@options.deriving
@options.gridding
@options.cluster
def grid(path: Path, cluster: Keywords, **arguments: Any) -> None:
    """Grid a saved fit without fitting again."""
    if not any(arguments[name] for name in options.PRODUCTS):
        raise click.UsageError("Nothing would be written. Give --output, --map, --area-mean or --series.")
    with plain_speaking(), running_on(**cluster):
        from geosph.cli import fields

        fields.grid(path, **arguments)


@main.command()
@click.argument("path", metavar="FIT", type=options.PATH)
@_sources
@click.option("--replace", is_flag=True, help="Fit again the slices that the record has already.")
@options.extending
@options.products
@options.select
@options.deriving
@options.gridding
@options.cluster
@options.reading
def extend(path: Path, sources: tuple[str, ...], cluster: Keywords, **arguments: Any) -> None:
    """Add later reports to a saved fit, which is replaced whole or not at all.

    Slices that it has already, with the same reports, are passed over. --select applies to the other outputs.
    """
    with plain_speaking(), running_on(**cluster):
        from geosph.cli import fields

        fields.extend(path, sources, **arguments)


@main.command()
@click.argument("path", metavar="FILE", type=options.PATH)
@click.option("--output", "-o", type=options.PATH, required=True, help="Picture to write; .gif animates the slices.")
@click.option(
    "--kind",
    type=click.Choice(["map", "panels", "residuals", "diagnostics", "breaks"]),
    default="map",
    show_default=True,
)
@options.variable
@options.select
@click.option(
    "--station",
    metavar="ID",
    help="Draw this station's reports against its normal, or with --kind breaks against its neighbours.",
)
@options.deriving
@options.drawing
def plot(path: Path, **arguments: Any) -> None:
    """Draw a written grid or a saved fit. A map shows the first slice selected."""
    with plain_speaking():
        from geosph.cli import pictures

        pictures.plot(path, **arguments)


@main.command()
@_sources
@click.option("--all", "show_all", is_flag=True, help="Show every variable and every note, however many.")
@click.option(
    "--write-recipe",
    type=options.PATH,
    is_flag=False,
    flag_value="recipe.toml",
    metavar="[FILE]",
    help="Write the options that were used, for --recipe.  [default: recipe.toml]",
)
@options.reading
def inspect(sources: tuple[str, ...], **arguments: Any) -> None:
    """Show how a file is understood, or how far, if it is refused."""
    with plain_speaking():
        from geosph.cli import checks

        checks.inspect(sources, **arguments)


@main.command()
@_sources
@options.variable
@click.option(
    "--method",
    type=click.Choice(["leave-one-out", "folds", "blocks", "platforms"]),
    default="leave-one-out",
    show_default=True,
)
@click.option("--folds", type=int, default=5, show_default=True)
@click.option("--block-km", type=float, default=1000, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--max-slices", type=int, default=12, show_default=True)
@options.select
@options.exact
@options.fitting
@options.cluster
@options.reading
def validate(sources: tuple[str, ...], cluster: Keywords, **arguments: Any) -> None:
    """Score the fit on withheld stations."""
    with plain_speaking(), running_on(**cluster):
        from geosph.cli import checks

        checks.validate(sources, **arguments)


@main.command()
@_sources
@options.variable
@click.option("--degree", type=click.IntRange(0), required=True)
@options.select
@options.exact
@options.reading
def analyse(sources: tuple[str, ...], **arguments: Any) -> None:
    """Report whether a network can carry a degree without smoothing."""
    with plain_speaking():
        from geosph.cli import checks

        checks.analyse(sources, **arguments)


@main.command()
@click.option("--output", "-o", type=options.PATH, required=True, metavar="DIR", help="Folder for the grids and maps.")
def demo(output: Path) -> None:
    """Grid and map the bundled observations, offline."""
    with plain_speaking():
        from geosph.cli.demo import run_demo

        run_demo(output)
