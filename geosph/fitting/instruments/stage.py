"""Stated errors and networks as a stage of a model: a noise for each report, and an offset that is taken off it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.instruments.offsets import LastingOffsets
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.fitting.block import Labels
from geosph.fitting.instruments.comparing import Comparisons
from geosph.fitting.instruments.learning import NetworkNoise, NoiseLearner, lasting_offsets, tell_of_strangers, tuned
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.terms.offsets import Instruments, Offsets, instruments_in


@dataclass(frozen=True)
class InstrumentsStage(Stage):
    instruments: Instruments
    # Those of the reports that it was learned from, which need no second pass.
    _compared: tuple[Series, Comparisons] | None = field(default=None, repr=False)

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        labels = series.layout.networks
        if options.errors is None and labels is None:
            return None
        if labels and series.layout.spiky:
            raise GeosphError(
                f"{series.observed.name!r} is intermittent, and an offset would make its dry reports wet. Scale each "
                "network first and pass errors= or weights=; or pass bounds=None if it has no true bound."
            )
        if isinstance(options.networks, pd.DataFrame):
            instruments = instruments_in(options.networks, series.layout.link.transform)
            noisier = series.noisier_by(_noise(instruments, series).factors(series))
            less_offsets = _less(noisier, _by_slice(series, _lasting(instruments, series)))
            return cls(replace(instruments, method=tuned(less_offsets, options)))
        learner = NoiseLearner(series)
        method = tuned(series.noisier_by(learner.noise.factors(series)), options)
        learner.revise(method)
        if labels is None:
            return cls(_instruments(series, learner.noise, None, None))
        return cls._with_offsets(series, options, learner, method)

    @classmethod
    def _with_offsets(cls, series: Series, options: Options, learner: NoiseLearner, first: Method) -> Self:
        """The `first` tuning has taken the offsets for noise, and so is made again without them."""
        labels = series.layout.networks
        assert labels
        rough = learner.rough_offsets(first)
        less_offsets = _less(series, np.broadcast_to(rough, (series.count, *rough.shape)))
        method = tuned(less_offsets.noisier_by(learner.noise.factors(series)), options)
        learner.revise(method)
        found = Comparisons.of(series.noisier_by(learner.noise.factors(series)), method, len(labels.names))
        tell_of_strangers(found, labels)
        return cls(_instruments(series, learner.noise, method, found), (series, found))

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        return next((cls(term.instruments) for term in fit.terms if isinstance(term, Offsets)), None)

    def remove(self, series: Series) -> Removal:
        instruments = self.instruments
        if instruments.has_stated_errors and "stated_variance" not in series.arrays:
            raise GeosphError("This fit was made with stated errors. Give errors= for these reports too.")
        noisier = series.noisier_by(_noise(instruments, series).factors(series))
        if instruments.method is None:
            return Removal(noisier, lambda fit: replace(fit, terms=(Offsets(instruments), *fit.terms)))
        assert series.layout.networks
        if self._compared and self._compared[0] is series:
            found = self._compared[1]
        else:
            found = Comparisons.of(noisier, instruments.method, len(series.layout.networks.names))
        levels = _lasting(instruments, series)
        parts = [
            level.in_slices(found.information[i :: len(levels)], found.score[i :: len(levels)])
            for i, level in enumerate(levels)
        ]
        offsets, lasting_root, slice_root = (np.stack(by_level, axis=1) for by_level in zip(*parts, strict=True))
        with_reference = np.pad(offsets.reshape(series.count, series.layout.components, -1), [(0, 0), (0, 0), (1, 0)])
        left = _less(noisier, with_reference)
        shape = (*series.shape, *lasting_root.shape[2:])
        dims = (*series.dims, "offset", "offset_draw")
        term = Offsets(
            instruments,
            network=series.variable("network"),
            taken=xr.Variable(series.observed.dims, left.arrays["bias"]),
            lasting_root=xr.Variable(dims, lasting_root.reshape(shape)),
            slice_root=xr.Variable(dims, slice_root.reshape(shape)),
        )
        return Removal(left, lambda fit: replace(fit, terms=(term, *fit.terms)))


def _further(series: Series) -> dict[Any, int]:
    """The dimensions along which offsets are learned apart, such as levels."""
    return dict(zip(series.dims[1:], series.shape[1:], strict=True))


def _instruments(series: Series, noise: NetworkNoise, method: Method | None, found: Comparisons | None) -> Instruments:
    labels = series.layout.networks or Labels("", ("all",))
    table = xr.Dataset({"unstated": ("network", noise.unstated), "stated": ("network", noise.stated)})
    if found:
        count = int(np.prod(series.shape[1:]))
        components = series.layout.components
        levels = [lasting_offsets(found, slice(i, None, count), components) for i in range(count)]
        sizes = _further(series) | dict.fromkeys(series.site_dims[:-1], components) | {"other": len(labels.names) - 1}
        for name in ("means", "slice_variances"):
            table[name] = tuple(sizes), np.reshape([getattr(level, name) for level in levels], tuple(sizes.values()))
        covariances = np.array([level.covariance for level in levels])
        dims = (*_further(series), "offset", "offset_draw")
        table["covariance"] = dims, covariances.reshape(*series.shape[1:], *covariances.shape[1:])
        table["count"] = "network", (found.moments[0] // components).astype(np.int64)
        table = table.assign_coords({dim: series.observed[dim].values for dim in sizes if dim != "other"})
    transform = series.layout.link.transform
    return Instruments(labels.name, labels.names, table, method, transform, "stated_variance" in series.arrays)


def network_numbers(instruments: Instruments, series: Series) -> Array:
    """For each network of the series, its number among those that were learned."""
    if not instruments.name:
        return np.zeros(1, int)
    if series.layout.networks is None:
        raise GeosphError(f"This fit was made with networks. Label these reports by {instruments.name!r} too.")
    order = pd.Index(list(map(str, instruments.labels))).get_indexer(list(map(str, series.layout.networks.names)))
    if (order < 0).any():
        strangers = [name for name, number in zip(series.layout.networks.names, order, strict=True) if number < 0]
        raise GeosphError(
            f"Nothing was learned of the network {listing(strangers)}. Leave its reports out, or learn all anew with "
            f"networks=Networks({instruments.name!r}, reference={instruments.labels[0]!r})."
        )
    return order


def _noise(instruments: Instruments, series: Series) -> NetworkNoise:
    order = network_numbers(instruments, series)
    return NetworkNoise(instruments.table["unstated"].values[order], instruments.table["stated"].values[order])


def _lasting(instruments: Instruments, series: Series) -> list[LastingOffsets]:
    """For each level of the series, and for its own networks."""
    table = instruments.table
    further = _further(series)
    if table["means"].dims[:-1] != (*further, *series.site_dims[:-1]):
        raise GeosphError(
            f"The offsets were learned along {table['means'].dims[:-1]}, and these reports have other dimensions. "
            "Make them agree, or learn the networks anew."
        )
    table = table.sel({dim: series.observed[dim].values for dim in further})
    others = network_numbers(instruments, series)[1:] - 1
    wanted = (np.arange(series.layout.components)[:, None] * table.sizes["other"] + others).ravel()
    count = int(np.prod(series.shape[1:]))
    means, variances = (table[name].values.reshape(count, -1)[:, wanted] for name in ("means", "slice_variances"))
    covariances = table["covariance"].values.reshape(count, *table["covariance"].shape[-2:])[:, wanted][..., wanted]
    return list(map(LastingOffsets, means, covariances, variances))


def _by_slice(series: Series, levels: list[LastingOffsets]) -> Array:
    """The lasting offsets alone, as `_less` takes them."""
    means = np.array([level.means for level in levels]).reshape(len(levels), series.layout.components, -1)
    return np.tile(np.pad(means, [(0, 0), (0, 0), (1, 0)]), (series.count // len(levels), 1, 1))


def _less(series: Series, offsets: Array) -> Series:
    """With these (slice, component, network) taken off all reports but the exact ones."""
    offsets = offsets.reshape(*series.observed.shape[:-1], -1)
    networks = series.arrays["network"]
    values = series.arrays["values"]
    if networks.ndim > 1:
        bias = np.take_along_axis(offsets, networks.astype(int), axis=-1)
    elif isinstance(values, da.Array):
        bias = da.from_array(offsets, (*values.chunks[:-1], -1))[..., networks]
    else:
        bias = offsets[..., networks]
    return series.with_arrays(bias=bias * ~series.arrays["exact"].astype(bool))
