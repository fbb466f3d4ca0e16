"""The local scale of a surface's errors, as a fit holds it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from geosph.core.local_scale import LocalScale
from geosph.core.sphere import Array
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.parts import Part
from geosph.reconstruction.places.targets import Target

_ONCE = xr.Variable((), False)


@dataclass(frozen=True, eq=False)
class ErrorScale(Part, kind="error scale"):
    """The fields are those of a `core.local_scale.LocalScale`."""

    points: xr.Variable
    squares: xr.Variable
    counts: xr.Variable
    neighbours: int
    prior: float

    @classmethod
    def of(cls, scale: LocalScale) -> "ErrorScale":
        return cls(
            xr.Variable(("scale_place", "xyz"), scale.points),
            xr.Variable("scale_place", scale.squares),
            xr.Variable("scale_place", scale.counts),
            scale.neighbours,
            scale.prior,
        )

    @property
    def local_scale(self) -> LocalScale:
        return LocalScale(self.points.values, self.squares.values, self.counts.values, self.neighbours, self.prior)


def scale_on(scale: ErrorScale | None, target: Target) -> Any:
    """A Formula that is worked out once for all blocks, or 1."""
    if scale is None:
        return 1
    inputs = {"points": scale.points, "squares": scale.squares, "counts": scale.counts}
    work = partial(_at_places, target, scale.neighbours, scale.prior)
    return Formula.of(by_slices(work, _ONCE, inputs, target.sizes).lazy(_ONCE))


def _at_places(target: Target, neighbours: int, prior: float, arrays: Arrays) -> Array:
    scale = LocalScale(arrays["points"][0], arrays["squares"][0], arrays["counts"][0], neighbours, prior)
    return scale.at(target.points)
