"""What a fit is built of: frozen dataclasses that hold arrays, settings and other parts.

Selecting, joining, computing and saving go through the fields of each, so a new part needs no code for them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import dask.array as da
import xarray as xr

from geosph.reconstruction.seams import MismatchError, Seam

Held = xr.Variable | xr.Dataset


class Part:
    """A subclass that can be saved gives its `kind`, under which files know it for ever."""

    KINDS: ClassVar[dict[str, type["Part"]]] = {}
    kind: ClassVar[str]
    # What its arrays hold for a station that is not there yet, where that is not NaN, False or 0.
    BLANKS: ClassVar[Mapping[str, float]] = {}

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

    def followed_by(self, later: Self, seam: Seam) -> Self:
        """With the slices of another that was made the same way."""
        return _joined_fields(self, later, seam, [field.name for field in fields(self)])  # type: ignore[arg-type]

    def with_joined(self, later: Self, seam: Seam, *names: str) -> Self:
        """The same for only these of its fields."""
        return _joined_fields(self, later, seam, names)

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


def _joined_fields(earlier: Any, later: Any, seam: Seam, names: Iterable[str]) -> Any:
    def joined(one: Any, other: Any, name: str) -> Any:
        if isinstance(one, xr.Variable) and isinstance(other, xr.Variable):
            return seam.joined(one, other, earlier.BLANKS.get(name))
        if isinstance(one, Part) and type(one) is type(other):
            return one.followed_by(other, seam)
        if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
            return {key: joined(one[key], other[key], key) for key in one}
        if isinstance(one, tuple) and any(isinstance(item, Part) for item in one) and len(one) == len(other):
            return tuple(joined(*pair, name) for pair in zip(one, other, strict=True))
        if isinstance(one, xr.Dataset) and (one is other or one.equals(other)):
            return one
        if any(isinstance(value, Held | Part | dict) for value in (one, other)) or name == "terms":
            raise MismatchError(f"{earlier.kind}, {name}")
        return one

    return replace(earlier, **{name: joined(getattr(earlier, name), getattr(later, name), name) for name in names})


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
