"""The variance of an error, and what an operator in time needs to know of that error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geosph.reconstruction.formulas import Formula, contract, stack

Change = Callable[[Formula], Formula]


class Piece(NamedTuple):
    """size(slice, place) × Σ root(slice, _draw) × ξ, for independent standard normal numbers ξ.

    Both may have a dimension `_part`, along which the numbers are others.
    """

    size: Formula
    root: Formula


# The pieces of one source share their random numbers. Sources are independent of one another.
Source = tuple[Piece, ...]


def variance_of(source: Source) -> Formula:
    total: Any = 0
    for i, one in enumerate(source):
        for j, other in enumerate(source[: i + 1]):
            total = total + (1 if i == j else 2) * one.size * other.size * contract(one.root, other.root, "_draw")
    return Formula.of(np.maximum(total.sum(["_part"] * ("_part" in total.sizes)), 0))


def _no_sources() -> list[Source]:
    return []


@dataclass(frozen=True)
class Variance:
    """`total` is a Formula or 0. `sources` is called only by an operator in time, since it may have to learn."""

    total: Any = 0
    sources: Callable[[], list[Source]] = _no_sources

    @classmethod
    def of(cls, sources: list[Source]) -> "Variance":
        return cls(sum(map(variance_of, sources)), lambda: sources)

    def __add__(self, other: "Variance") -> "Variance":
        return Variance(self.total + other.total, lambda: self.sources() + other.sources())

    def scaled(self, factor: Any) -> "Variance":
        """Of the error times this factor."""
        return self.changed(lambda size: size * abs(factor), self.total * factor**2)

    def with_total(self, total: Formula) -> "Variance":
        """Of the same error in another size."""
        ratio = (total / self.total).where(self.total > 0, 0)
        return self.changed(lambda size: size * ratio**0.5, total)

    def changed(self, of_size: Change, total: Any, of_root: Change = Formula.of) -> "Variance":
        def sources() -> list[Source]:
            return [tuple(Piece(of_size(size), of_root(root)) for size, root in source) for source in self.sources()]

        return Variance(total, sources)

    def through(self, applied: Change, typical: Change) -> "Variance":
        """Of a weighted sum over slices. `applied` takes that sum, and `typical` the mean over the slices that count.

        The size of the error is taken to be its root mean square over those slices.
        """
        sources = []
        for source in self.sources():
            sizes = abs(typical(stack([piece.size**2 for piece in source], "_piece"))) ** 0.5
            sources.append(tuple(Piece(sizes.take("_piece", i), applied(piece.root)) for i, piece in enumerate(source)))
        return Variance.of(sources)

    def averaged(self, mean: Change) -> "Variance":
        """Of a mean over slices, which is never less sure than they are."""
        sources = []
        for source in self.through(mean, mean).sources():
            if len(source) == 1:  # its shares may add up to more than 1
                ((size, root),) = source
                squares = (size**2).sum(["_part"] * ("_part" in size.sizes))
                excess = np.maximum(variance_of(source) / np.maximum(squares, 1e-300), 1)
                source = (Piece(size / excess**0.5, root),)
            sources.append(source)
        return Variance.of(sources)
