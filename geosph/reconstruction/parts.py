"""What a fit is built of: frozen dataclasses that hold arrays, settings and other parts.

Selecting, computing and saving go through the fields of each, so a new part needs no code for them.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import dask.array as da
import xarray as xr

Held = xr.Variable | xr.Dataset


class Part:
    """A subclass that can be saved gives its `kind`, under which files know it for ever."""

    KINDS: ClassVar[dict[str, type["Part"]]] = {}
    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            Part.KINDS[kind] = cls

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        """A selection of slices. An array that lacks a slice dimension is the same all along it."""

        def select(held: Any) -> Held:
            labels = {"drop": drop} if isinstance(held, xr.Dataset) else {}
            return held.isel(indexers, missing_dims="ignore", **labels)

        return _mapped(self, select)

    @property
    def lazy_arrays(self) -> dict[str, da.Array]:
        lazy: dict[str, da.Array] = {}

        def note(held: Held) -> Held:
            lazy.update({variable.data.name: variable.data for variable in _lazy_variables(held)})
            return held

        _mapped(self, note)
        return lazy

    def through(self, run: Callable[..., tuple[Any, ...]], **options: Any) -> Self:
        """With all its arrays passed together through `dask.compute` or `dask.persist`."""
        lazy = self.lazy_arrays
        done = dict(zip(lazy, run(*lazy.values(), **options), strict=True))

        def fill(held: Held) -> Held:
            held = held.copy(deep=False)
            for variable in _lazy_variables(held):
                variable.data = done[variable.data.name]
            return held

        return _mapped(self, fill)


def _lazy_variables(held: Held) -> list[xr.Variable]:
    variables = held.variables.values() if isinstance(held, xr.Dataset) else [held]
    return [variable for variable in variables if variable.chunks is not None]


def _mapped(value: Any, change: Callable[[Held], Held]) -> Any:
    if isinstance(value, Held):
        return change(value)
    if isinstance(value, Part):
        part: Any = value
        return replace(part, **{field.name: _mapped(getattr(part, field.name), change) for field in fields(part)})
    if isinstance(value, dict):
        return {name: _mapped(item, change) for name, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_mapped(item, change) for item in value)
    return value
