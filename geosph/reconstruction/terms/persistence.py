"""How a fit's errors persist from slice to slice: one set of shares near stations, and one far from them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from geosph.core.persistence import CONSTANT, NEW, Timeline, root, root_width
from geosph.core.sphere import Array
from geosph.errors import warn
from geosph.reconstruction.formulas import Formula, stack
from geosph.reconstruction.parts import Part
from geosph.reconstruction.terms.variance import Piece, Source

# In a series of at least this many slices, a persistence that is not known is worth a warning.
FEWEST_TIMES = 8


@dataclass(frozen=True, eq=False)
class Persistence(Part, kind="persistence"):
    """`positions` and `seasons` are those of the `Timeline` of the whole fit, which has `levels` slices for each time.

    `shares` is (near or far, component). Up to `near_variance`, in units of the noise, an error has the near shares.
    """

    positions: xr.Variable
    seasons: xr.Variable
    shares: xr.Variable
    near_variance: float
    levels: int
    is_learned: bool

    @classmethod
    def of(
        cls, timeline: Timeline, shares: Array, near_variance: float, levels: int, is_learned: bool
    ) -> "Persistence":
        return cls(
            xr.Variable("moment", timeline.positions.astype(float)),
            xr.Variable(("moment", "moment_season"), timeline.seasons),
            xr.Variable(("distance", "time_scale"), shares),
            near_variance,
            levels,
            is_learned,
        )

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.positions.values.astype(np.int64), self.seasons.values)


@dataclass(frozen=True)
class Mixture:
    """Which random numbers each slice's draw is made of: `numbers` (..., _entry), and `weights` (..., _part, _entry).

    Part 0 is for the noise, and part 1 for the field. Slices in different `streams` share no number.
    """

    numbers: xr.Variable
    weights: xr.Variable
    streams: xr.Variable

    @classmethod
    def lasting(cls, streams: xr.Variable) -> "Mixture":
        """For an error that is the same at all times."""
        return cls(xr.Variable("_entry", [0]), xr.Variable(("_part", "_entry"), np.ones((2, 1))), streams)


@dataclass(frozen=True)
class Memory:
    """A Persistence for some of its slices. `moments` are their flat numbers in the whole fit, with time first."""

    persistence: Persistence
    moments: xr.Variable

    def _mixture(self, shares: Array) -> tuple[xr.Variable, xr.Variable]:
        times = self.moments // self.persistence.levels
        for dim in times.dims:
            if times.sizes[dim] and (times == times.isel({dim: 0})).all():
                times = times.isel({dim: 0})
        numbers, weights = self.persistence.timeline.mixture(times.values.ravel(), shares)
        return (
            xr.Variable((*times.dims, "_entry"), numbers.reshape(*times.shape, numbers.shape[-1])),
            xr.Variable((*times.dims, "_part", "_entry"), weights.reshape(*times.shape, *weights.shape[1:])),
        )

    def for_draws(self) -> Mixture:
        shares = self.persistence.shares.values.copy()
        if not self.persistence.is_learned:
            shares[:, CONSTANT] = 0
            shares[:, NEW] = 1
        streams = self.moments % self.persistence.levels
        return Mixture(*self._mixture(shares / shares.sum(axis=1, keepdims=True)), streams)

    def _root(self, changes_only: bool) -> Formula:
        shares = self.persistence.shares.values.copy()
        if changes_only and not self.persistence.is_learned:
            shares[:, CONSTANT] = 0
        if not self.persistence.is_learned and self.persistence.positions.size >= FEWEST_TIMES:
            warn(
                "Too few stations stay in one place to learn how errors persist. Means of the field are taken to be as "
                "unsure as single slices, but trends and means of anomalies may be too sure far from the reports."
            )
        numbers, weights = self._mixture(shares)
        width = root_width(numbers.values)
        return Formula(partial(_root, width), (numbers, weights), removed=("_entry",), added={"_draw": width})

    def source(self, variance: Formula, near: Formula, changes_only: bool) -> Source:
        """For an error of this variance, of which `near` has the near shares."""
        parts = stack([near, np.maximum(variance - near, 0)], "_part")
        return (Piece(parts**0.5, self._root(changes_only)),)


def _root(width: int, numbers: xr.Variable, weights: xr.Variable) -> xr.Variable:
    numbers = numbers.transpose(..., "_entry")
    weights = weights.transpose(*numbers.dims[:-1], "_part", "_entry")
    dense = root(numbers.values.reshape(-1, numbers.shape[-1]), weights.values.reshape(-1, *weights.shape[-2:]), width)
    return xr.Variable((*weights.dims[:-1], "_draw"), dense.reshape(*weights.shape[:-1], width))


def lasting_source(variance: Formula) -> Source:
    """For an error that is the same at all times, but for its size."""
    return (Piece(variance**0.5, Formula.of(xr.Variable("_draw", [1.0]))),)
