"""Results as formulas in the arrays of a fit, and the one kind of dask task that evaluates them.

Arithmetic on a Formula computes nothing and builds no graph. `Formula.lazy` makes one task for each block of slices,
and that task evaluates the whole formula. So no term of a sum can run ahead of the others and fill the memory.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind
from numpy.lib.mixins import NDArrayOperatorsMixin

from geosph.caching import cached_property
from geosph.core.sphere import Array
from geosph.parallel import blas_threads, cores, split_chunks

Arrays = Mapping[str, Array]

# A block holds at most this many numbers in any one array, and this many slices.
_BLOCK_VALUES = 2**23
_BLOCK_SLICES = 128
# Work on fewer numbers than this is not worth sharing among the cores.
_SMALL_VALUES = 2**20
# Lazy inputs larger than this are made again for a second pass, and not kept from the first.
_KEPT_INPUT_BYTES = 2**29
# Attributes that mark an input as a sum along a slice dimension, and as worth keeping for a second pass.
_SUMMED = "summed"
_KEPT = "kept"


@dataclass(frozen=True, eq=False)
class Formula(NDArrayOperatorsMixin):
    """`function(*arguments)`, on xarray Variables. An argument is a Formula, a Variable or a constant.

    The function must be one that can be pickled. It takes away the dimensions `removed` and brings those `added`.
    `load` is how many numbers it works on for each slice, and `most` how many slices it should get at once.
    """

    function: Callable[..., xr.Variable]
    arguments: tuple[Any, ...]
    removed: tuple[Hashable, ...] = ()
    added: Mapping[Any, int] = field(default_factory=dict)
    load: int = 1
    most: int = _BLOCK_SLICES

    @classmethod
    def of(cls, values: Any) -> "Formula":
        """A Variable, a number or a Formula as a Formula. A Variable cannot stand left of one in arithmetic."""
        if isinstance(values, Formula):
            return values
        return cls(_same, (values if isinstance(values, xr.Variable) else xr.Variable((), values),))

    @cached_property
    def sizes(self) -> dict[Any, int]:
        arrays = [argument for argument in self.arguments if isinstance(argument, Formula | xr.Variable)]
        kept = {dim: size for array in arrays for dim, size in array.sizes.items() if dim not in self.removed}
        return kept | dict(self.added)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(isinstance(given, np.ndarray) and given.ndim for given in inputs):
            return NotImplemented
        neutral = {"add": 0, "multiply": 1}.get(ufunc.__name__)
        if any(isinstance(given, int | float) and given == neutral for given in inputs):
            return self
        return Formula(partial(_elementwise, ufunc), inputs)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        raise TypeError("A Formula has no values until it is made lazy and computed.")

    def where(self, condition: Any, other: float = np.nan) -> "Formula":
        return Formula(xr.Variable.where, (self, condition, other))

    def sum(self, dims: Sequence[Hashable]) -> "Formula":
        """Over dimensions that are not sliced. A NaN is not skipped."""
        return Formula(_sum, (self, tuple(dims)), removed=tuple(dims))

    def take(self, dim: Hashable, index: Any) -> "Formula":
        """A selection along a dimension that is not sliced."""
        taken = np.arange(self.sizes[dim])[index]
        return Formula(xr.Variable.isel, (self, {dim: index}), (dim,), {dim: taken.size} if taken.ndim else {})

    def ordered(self, dims: Sequence[Hashable]) -> "Formula":
        """With these dimensions last, as `by_slices` needs them."""
        return Formula(xr.Variable.transpose, (self, ..., *dims))

    def isel(self, indexers: Mapping[Any, Any]) -> "Formula":
        """A selection of slices."""
        return self._with_inputs(lambda variable: variable.isel(indexers, missing_dims="ignore"))

    def after_sums_along(self, dim: Hashable) -> "Formula":
        """For a second pass along `dim`. Large lazy inputs are made again, so that they need not wait in memory."""
        lazy = {id(variable): variable for variable in self._inputs if _is_remade(variable, dim)}
        sums = [variable.data for variable in self._inputs if variable.attrs.get(_SUMMED) == dim]
        if not sums or sum(variable.nbytes for variable in lazy.values()) <= _KEPT_INPUT_BYTES:
            return self
        again = dict(zip(lazy, bind([variable.data for variable in lazy.values()], sums), strict=True))
        return self._with_inputs(lambda old: old.copy(data=again[id(old)]) if id(old) in again else old)

    def lazy(self, slices: xr.Variable, *, last: Sequence[Hashable] = ()) -> xr.Variable:
        """On the dimensions of `slices`, whose chunks it follows; then on its others, and those named `last`."""
        return self._blockwise(slices, None, last)

    def now(self) -> xr.Variable:
        """Evaluated here, with no graph: for a formula of arrays that are in memory, inside a task."""
        known: dict[int, xr.Variable] = {}
        for step in self._steps:
            known[id(step)] = step.function(*(known.get(id(given), given) for given in step.arguments))
        return known[id(self)]

    def kept(self, slices: xr.Variable) -> "Formula":
        """The same, evaluated by tasks of its own, so that two passes can share it."""
        lazy = self.lazy(slices)
        return Formula.of(xr.Variable(lazy.dims, lazy.data, {_KEPT: True}))

    def lazy_sum(self, slices: xr.Variable, dim: Hashable) -> xr.Variable:
        """For a formula that sums along one of the slice dimensions: the sum of what it gives for each block."""
        total = self._blockwise(slices, dim, ()).sum([dim], skipna=False)
        return xr.Variable(total.dims, total.data, {_SUMMED: dim})

    @cached_property
    def _steps(self) -> list["Formula"]:
        """Each of its parts once, and after all that it needs."""
        parts = (step for argument in self.arguments if isinstance(argument, Formula) for step in argument._steps)
        return [*{id(step): step for step in parts}.values(), self]

    @property
    def _inputs(self) -> list[xr.Variable]:
        arguments = (argument for step in self._steps for argument in step.arguments)
        return list({id(argument): argument for argument in arguments if isinstance(argument, xr.Variable)}.values())

    def _with_inputs(self, change: Callable[[xr.Variable], xr.Variable]) -> "Formula":
        changed: dict[int, Any] = {id(variable): change(variable) for variable in self._inputs}
        for step in self._steps:
            changed[id(step)] = replace(step, arguments=tuple(changed.get(id(old), old) for old in step.arguments))
        return changed[id(self)]

    def _chunks(self, slices: xr.Variable) -> dict[Any, tuple[int, ...]]:
        parts: list[Any] = [*self._inputs, *self._steps]
        sliced = [part.sizes for part in parts if set(part.sizes) & set(slices.dims)]
        loads = [prod(size for dim, size in sizes.items() if dim not in slices.dims) for sizes in sliced]
        load = max(1, *loads, *(step.load for step in self._steps))
        for_each_core = max(_SMALL_VALUES // load, -(-slices.size // cores()))
        room = min(_BLOCK_VALUES // load, for_each_core, *(step.most for step in self._steps))
        given = [slices.chunksizes.get(dim, (slices.sizes[dim],)) for dim in slices.dims]
        return dict(zip(slices.dims, split_chunks(given, room), strict=True))

    def _blockwise(self, slices: xr.Variable, summed: Hashable | None, last: Sequence[Hashable]) -> xr.Variable:
        chunks = self._chunks(slices)
        inputs = self._inputs
        dims = [*(dim for dim in self.sizes if dim not in (*chunks, *last)), *last]
        further = {dim: self.sizes[dim] for dim in dims}
        # The first input only tells each task the shape of its block.
        inputs = [xr.Variable(slices.dims, np.zeros(slices.shape, bool)), *inputs]
        arguments: list[Any] = []
        for i, variable in enumerate(inputs):
            lazy = variable.to_base_variable().chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
            arguments += [lazy.data, [dim if dim in chunks else f"{dim} of input {i}" for dim in variable.dims]]
        slots = {id(part): _Slot(i) for i, part in enumerate([*inputs, *self._steps])}
        steps = [
            (step.function, tuple(slots.get(id(given), given) for given in step.arguments)) for step in self._steps
        ]
        data = da.blockwise(
            partial(_evaluate, steps, [variable.dims for variable in inputs], further, summed),
            [*chunks, *further],
            *arguments,
            token="evaluate",
            new_axes=further,
            adjust_chunks={} if summed is None else {summed: 1},
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * (len(chunks) + len(further))),
        )
        return xr.Variable((*chunks, *further), data)


def _is_remade(variable: xr.Variable, dim: Hashable) -> bool:
    return bool(variable.chunks) and dim in variable.dims and _KEPT not in variable.attrs


class _Slot(NamedTuple):
    """Stands in a task for one of its inputs, or for the result of an earlier step."""

    number: int


def _evaluate(
    steps: Sequence[tuple[Callable[..., xr.Variable], tuple[Any, ...]]],
    dims: Sequence[tuple[Hashable, ...]],
    further: Mapping[Any, int],
    summed: Hashable | None,
    *arrays: Array,
) -> Array:
    """The task."""
    known = dict(enumerate(map(xr.Variable, dims, arrays)))
    sizes = {dim: 1 if dim == summed else size for dim, size in known[0].sizes.items()} | dict(further)
    if not known[0].size:
        return np.zeros(tuple(sizes.values()))
    last_use = {given: i for i, (_, arguments) in enumerate(steps) for given in _slots_among(arguments)}
    with blas_threads(alone=False):
        for i, (function, arguments) in enumerate(steps):
            result = function(*(known[given.number] if isinstance(given, _Slot) else given for given in arguments))
            known[len(arrays) + i] = result
            for given in set(_slots_among(arguments)):
                if last_use[given] == i:
                    del known[given.number]
    return np.require(result.set_dims(sizes).values, float, ["C_CONTIGUOUS", "WRITEABLE"])


def _slots_among(arguments: Sequence[Any]) -> Iterator[_Slot]:
    return (given for given in arguments if isinstance(given, _Slot))


def _same(values: xr.Variable) -> xr.Variable:
    return values


def _elementwise(ufunc: np.ufunc, *inputs: Any) -> xr.Variable:
    with np.errstate(all="ignore"):  # as in xarray's own arithmetic
        return ufunc(*inputs)


def _sum(values: xr.Variable, dims: tuple[Hashable, ...]) -> xr.Variable:
    return values.sum(dims, skipna=False)


def pointwise(function: Callable[..., Array], *inputs: Any) -> Formula:
    """A function of plain arrays that broadcast against one another."""
    return Formula(partial(_pointwise, function), tuple(map(Formula.of, inputs)))


def _pointwise(function: Callable[..., Array], *inputs: xr.Variable) -> xr.Variable:
    with np.errstate(all="ignore"):
        return xr.apply_ufunc(function, *inputs)


def contract(one: Any, other: Any, *dims: Hashable) -> Formula:
    """The sum of their product along these dimensions."""
    return Formula(_contract, (one, other, dims), removed=dims)


def _contract(one: xr.Variable, other: xr.Variable, dims: tuple[Hashable, ...]) -> xr.Variable:
    every = list(dict.fromkeys((*one.dims, *other.dims)))
    kept = [dim for dim in every if dim not in dims]
    first, second, result = ([every.index(dim) for dim in some] for some in (one.dims, other.dims, kept))
    return xr.Variable(kept, np.einsum(one.values, first, other.values, second, result, optimize=True))


def stack(parts: Sequence[Any], dim: Hashable) -> Formula:
    """Side by side along a new dimension, so that one pass gives them all."""
    return Formula(partial(_stack, dim), tuple(map(Formula.of, parts)), added={dim: len(parts)})


def _stack(dim: Hashable, *parts: xr.Variable) -> xr.Variable:
    sizes = {name: size for part in parts for name, size in part.sizes.items()}
    return xr.Variable((dim, *sizes), np.stack([part.set_dims(sizes).values for part in parts]))


def by_slices(
    work: Callable[[Arrays], Array],
    slices: xr.Variable,
    inputs: Mapping[str, Formula | xr.Variable],
    added: Mapping[Any, int],
    **cost: int,
) -> Formula:
    """Plain numpy on a block. The arrays that `work` takes and gives have one leading axis, along all of `slices`."""
    removed = {dim: None for given in inputs.values() for dim in given.sizes if dim not in slices.dims}
    function = partial(_by_slices, work, tuple(inputs), added)
    template = xr.Variable(slices.dims, np.zeros(slices.shape, bool))
    return Formula(function, (template, *inputs.values()), tuple(removed), added, **cost)


def _by_slices(
    work: Callable[[Arrays], Array],
    names: Sequence[str],
    added: Mapping[Any, int],
    slices: xr.Variable,
    *inputs: xr.Variable,
) -> xr.Variable:
    rows = {}
    for name, variable in zip(names, inputs, strict=True):
        further = {dim: size for dim, size in variable.sizes.items() if dim not in slices.dims}
        rows[name] = variable.set_dims({**slices.sizes, **further}).values.reshape(slices.size, *further.values())
    return xr.Variable((*slices.dims, *added), work(rows).reshape((*slices.shape, *added.values())))


def runs_alike(count: int, *arrays: Array) -> Iterator[slice]:
    """Among `count` slices, the runs in which none of these arrays changes."""
    varying = [array for array in arrays if array.strides[0]]
    start = 0
    for i in range(1, count + 1):
        if i == count or not all(np.array_equal(array[i], array[start], equal_nan=True) for array in varying):
            yield slice(start, i)
            start = i
