"""The options of `open_observations` in a TOML file, so that they need be found only once."""

import json
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from geosph.errors import GeosphError, listing, suggestion
from geosph.observations.notes import Notes
from geosph.observations.options import STATION_LIST_OPTIONS
from geosph.observations.station_lists import open_stations


def _check_names(given: Iterable[str], known: Iterable[str], path: Path) -> None:
    known = list(known)
    if unknown := [name for name in given if name not in known]:
        raise GeosphError(f"{path}: there is no option {listing(unknown)}.{suggestion(unknown[0], known)} Correct it.")


def read_recipe(source: str | PathLike[str], known: Iterable[str]) -> dict[str, Any]:
    """A list of stations is a path from the recipe's own folder; or a table of its `source` and its options."""
    path = Path(source).expanduser()
    try:
        options = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        cause = getattr(error, "strerror", error)
        raise GeosphError(
            f"The recipe {path} cannot be read: {cause}. `geosph inspect FILE --write-recipe` writes one to start from."
        ) from None
    _check_names(options, known, path)
    if isinstance(stations := options.get("stations"), dict):
        _check_names(stations, ("source", *STATION_LIST_OPTIONS), path)
        if "source" not in stations:
            raise GeosphError(f'{path}: [stations] names no file. Add source = "stations.csv".')
        options["stations"] = open_stations(path.parent / stations.pop("source"), **stations)
    elif stations is not None:
        options["stations"] = path.parent / stations
    return options


def _as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_as_toml(str(key))} = {_as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(str(Path(value).absolute()) if isinstance(value, PathLike) else value, ensure_ascii=False)


def _comment(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="# ", subsequent_indent="#   ")


def recipe_text(given: Mapping[str, Any], notes: Notes, doubts: Iterable[str], units: Mapping[str, str]) -> str:
    """What was given, and what was found alike in all files. `units` stay comments, since next month's may differ."""
    found = {name: values[0] for name, values in notes.choices.items() if len(values) == 1 and values[0] is not None}
    options = found | dict(given)
    stated = options.pop("units", {})
    lines = [_comment("Options for geosph.open_observations(..., recipe=), and for --recipe.")]
    lines += [f"{name} = {_as_toml(value)}" for name, value in options.items()]
    lines += [f"\n{_comment(f'Check: {doubt}')}" for doubt in doubts]
    lines += ["\n[units]", *(f"{_as_toml(name)} = {_as_toml(text)}" for name, text in stated.items())]
    lines += [f"# {_as_toml(name)} = {_as_toml(text)}" for name, text in units.items() if name not in stated]
    return "\n".join(lines) + "\n"
