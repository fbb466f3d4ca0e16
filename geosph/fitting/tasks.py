"""What runs inside dask: one task for what all slices share, and one for each block of slices with its halo."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np

from geosph.conventions.stations import has_scattered_times
from geosph.core.local_scale import LocalScale
from geosph.core.network import Fits
from geosph.core.solvers.method import Method
from geosph.core.solvers.unpenalised import require_room
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_PLACE, Array
from geosph.errors import GeosphError, warn
from geosph.fitting import alerts
from geosph.fitting.block import Block, Layout
from geosph.fitting.outputs import Shape, censored_outputs, outputs_for, shapes_of, surface_of
from geosph.fitting.series import Series
from geosph.fitting.stand_ins import StandIns
from geosph.parallel import Chunks, blas_threads, warn_once
from geosph.reconstruction.terms.term import Term


@dataclass(frozen=True)
class Task:
    """A `block` to fit, and the same `with_halo`. For a censored variable, each has what stands in for its reports."""

    block: Block
    with_halo: Block
    stand_ins: StandIns | None = None
    halo_stand_ins: StandIns | None = None


@dataclass(frozen=True)
class Fitter(ABC):
    """How the surface of a block of slices is fitted. The defaults are those of slices that share nothing."""

    method: Method

    @property
    def halo(self) -> int:
        """How many times on either side a slice draws on."""
        return 0

    @abstractmethod
    def chunks(self, series: Series) -> Chunks:
        """Of the slice dimensions, for the blocks."""

    def shapes(self, series: Series) -> dict[str, Shape]:
        """Of its outputs for one slice."""
        return shapes_of(series, self.method)

    def checked(self, series: Series, known: Block) -> tuple[Self, alerts.Alerts]:
        """Ready for these reports, as far as they are `known`; and what is to be said of them."""
        return self, {}

    def shared(self) -> Self:
        """With what all blocks share worked out."""
        return self

    @abstractmethod
    def fit(self, task: Task, *, is_whole: bool) -> tuple[Fits, dict[str, Array]]:
        """What became of the block's reports, and the outputs that hold its field."""

    @abstractmethod
    def about_gaps(self, block: Block, fits: Fits, *, is_whole: bool) -> alerts.Alerts:
        """Of the slices that had too few reports."""

    @abstractmethod
    def leave_one_out(self, task: Task, sites: Array, noise_std: float) -> tuple[Array, Array]:
        """For some sites of a single slice: the error of predicting each from the others, and its variance."""

    def surface(self, series: Series, outputs: Mapping[str, Any], scale: LocalScale | None = None) -> Term:
        return surface_of(series, self.method, outputs, scale)


@dataclass(frozen=True)
class Plan:
    """What the tasks of one fit share. Nothing more is told on the topics that are `said`."""

    token: str
    layout: Layout
    array_names: tuple[str, ...]
    shapes: dict[str, Shape]
    chunks: Chunks
    fitter: Fitter
    local_scale: LocalScale | None
    said: frozenset[str]

    @classmethod
    def of(cls, series: Series, fitter: Fitter, scale: LocalScale | None = None, quiet: Iterable[str] = ()) -> "Plan":
        """It refuses now, and tells now, what can be known now. `quiet` are topics on which nothing is to be said."""
        quiet = [*quiet, *["few"] * has_scattered_times(series.observed)]
        series = with_twins_of(series, fitter.method)
        known = series.known()
        if fitter.method.smoothing is None:
            require_room(len(series.layout.ids), fitter.method.degree, len(series.layout.covariates))
        if series.in_memory:
            found = alerts.about_data(known, fitter.method, is_whole=True)
        else:
            found = {}
        if series.in_memory and not known.used.any():
            if "background" in found:
                raise GeosphError(
                    "The background covers none of the stations. Check its area, and that it is not all NaN."
                )
            series.refuse_as_empty()
        fitter, of_fitter = fitter.checked(series, known)
        found = of_fitter | found
        for message in alerts.unsaid(found, quiet).values():
            warn(message)
        shapes = fitter.shapes(series)
        said = frozenset((*found, *quiet))
        chunks = fitter.chunks(series)
        return cls(uuid.uuid4().hex, series.layout, tuple(series.arrays), shapes, chunks, fitter, scale, said)

    def quietly(self) -> "Plan":
        return replace(self, said=frozenset([alerts.EVERY_TOPIC]))

    def task(self, with_halo: Block, numbers: Array) -> Task:
        """For the slices with these flat indices."""
        block = with_halo.only(numbers)
        if not block.link.is_censored:
            return Task(block, with_halo)
        with blas_threads(alone=False):
            stand_ins = StandIns.of(with_halo, self.fitter.method, self.local_scale)
        return Task(block, with_halo, stand_ins[with_halo.has(numbers)], stand_ins)

    def for_set(self, number: int) -> "Plan":
        """For slices that have this set of a sample's patterns."""
        method = self.fitter.method
        return self if method.sets == 1 else replace(self, fitter=replace(self.fitter, method=method.for_set(number)))

    def fit(self, with_halo: Block, numbers: Array) -> dict[str, Array]:
        """Every output for the slices with these flat indices, shaped like them in its leading axes."""
        with_halo.check()
        if self.fitter.method.sets == 1:
            return self._fit(with_halo, numbers, is_whole=prod(map(len, self.chunks)) == 1)
        outputs: dict[str, Array] = {
            name: np.empty((*numbers.shape, *shape.sizes.values()), shape.dtype) for name, shape in self.shapes.items()
        }
        sets = with_halo.sample_sets.reshape(numbers.shape)  # there is no halo
        for number in np.unique(sets).tolist():
            some = numbers[sets == number]
            for name, values in self.for_set(number)._fit(with_halo.only(some), some, is_whole=False).items():
                outputs[name][sets == number] = values
        return outputs

    def _fit(self, with_halo: Block, numbers: Array, *, is_whole: bool) -> dict[str, Array]:
        task = self.task(with_halo, numbers)
        block = task.block
        method = self.fitter.method
        found = alerts.about_data(block, method, is_whole=is_whole)
        fits, of_field = self.fitter.fit(task, is_whole=is_whole)
        _add_unscreened(block, fits)
        found |= self.fitter.about_gaps(block, fits, is_whole=is_whole) | alerts.about_fits(fits, block, method.degree)
        for topic, message in alerts.unsaid(found, self.said).items():
            warn_once(self.token, topic, message)
        outputs = outputs_for(block, fits) | of_field
        if task.stand_ins:
            outputs |= censored_outputs(block, fits, task.stand_ins, method)
        return {
            name: outputs[name].reshape((*numbers.shape, *shape.sizes.values())) for name, shape in self.shapes.items()
        }


def with_twins_of(series: Series, method: Method) -> Series:
    """Even under a smoothing that was not tuned, copies at the very same place count once."""
    if method.smoothing:
        twin_km = max(method.twin_km, SAME_PLACE * EARTH_RADIUS_KM)
    else:
        twin_km = 0.0
    return series.with_layout(twin_km=twin_km)


def share(plan: Plan) -> Plan:
    return replace(plan, fitter=plan.fitter.shared())


def fit_block(plan: Plan, numbers: Array, with_halo: Array, *arrays: Array) -> dict[str, Array]:
    """The task. The arrays are those of the slices `with_halo`, which are flat indices as the `numbers` are."""
    return plan.fit(Block(plan.layout, with_halo, dict(zip(plan.array_names, arrays, strict=True))), numbers)


def _add_unscreened(block: Block, fits: Fits) -> None:
    """No solver has seen the copies, which share the fate of their originals, or the absurd reports."""
    slices, copies = np.nonzero(block.originals >= 0)
    fits.rejected[slices, copies] = fits.rejected[slices, block.originals[slices, copies]]
    fits.rejected |= block.absurd & ~block.exact
    fits.suspect |= block.absurd & block.exact
