"""From `degree=` and `smoothing=` to a Method, looking at a bounded sample of slices where they say "auto"."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from math import isqrt
from typing import Literal

import numpy as np
from dask.system import CPU_COUNT

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import check_degree
from geosph.core.paper.degree_choice import cross_validated_degree
from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.core.tuning.search import (
    MAX_AUTO_DEGREE,
    Sample,
    degree_for_exact,
    degree_for_spacing,
    needed_degree,
    network_spacing,
    tune,
)
from geosph.errors import GeosphError, warn
from geosph.fitting.block import Block
from geosph.fitting.series import Series
from geosph.parallel import blas_threads

Degree = int | Literal["auto"]
SmoothingOption = float | Smoothing | Literal["auto"]

_SLICES = 6
_HEAVY_DEGREE = 240
_GOLDEN = (np.sqrt(5) - 1) / 2


def check_options(degree: Degree, smoothing: SmoothingOption, outliers: str) -> None:
    if degree != "auto":
        check_degree(degree)
    is_number = isinstance(smoothing, int | float | np.number) and not isinstance(smoothing, bool)
    if not (isinstance(smoothing, Smoothing) or smoothing == "auto" or (is_number and 0 <= smoothing < np.inf)):  # type: ignore[operator]
        raise GeosphError(
            f"smoothing must be 'auto', 0, a positive number or a fit's own smoothing, not {smoothing!r}."
        )
    if outliers not in ("auto", "keep"):
        raise GeosphError(f"outliers must be 'auto' or 'keep', not {outliers!r}.")


def spread_slices(count: int, most: int) -> Array:
    """Up to `most` slice numbers that cover a series evenly without locking onto a season or an hour."""
    if count <= most:
        return np.arange(count)
    numbers = ((0.5 + _GOLDEN * np.arange(most)) % 1 * count).astype(int)
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])]


class Chooser:
    """Reads its sample once, and only if something is left to choose."""

    def __init__(self, series: Series) -> None:
        self._series = series

    @cached_property
    def _block(self) -> Block:
        """Slices from all over the series; from further afield if those are nearly empty."""
        series = self._series
        for most in (2 * _SLICES, 16 * _SLICES, 128 * _SLICES):
            block = series.take(series.in_time_order(spread_slices(series.count, most)))
            block.check()
            if most >= series.count or (block.used.sum(axis=1) >= 10).sum() >= _SLICES / 2:
                break
        return block

    @cached_property
    def samples(self) -> list[Sample]:
        block = self._block
        counts = block.used.sum(axis=1)
        if not counts.any():
            self._series.refuse_as_empty()
        varied = np.array(
            [count > 0 and np.nanmin(row) < np.nanmax(row) for count, row in zip(counts, block.data, strict=True)]
        )
        good = np.flatnonzero((counts >= counts.max() / 4) & (varied | ~varied.any()))
        good = good if len(good) else np.array([counts.argmax()])
        good = good[spread_slices(len(good), _SLICES)]
        samples = [(block.network(int(i), np.flatnonzero(block.used[i])), block.data[i, block.used[i]]) for i in good]
        max(samples, key=lambda sample: len(sample[1]))[0].check_covariates()
        return samples

    def _exact_points(self, exact: Array) -> Array:
        """Where the exact stations are; in the sample's fullest slice, if they move."""
        lat, lon = self._series.arrays["lat"], self._series.arrays["lon"]
        if lat.ndim > 1:
            fullest = self._block.used.sum(axis=1).argmax()
            lat, lon = self._block.lat[fullest], self._block.lon[fullest]
        exact = exact & np.isfinite(lat + lon)
        return unit_vectors(lat[exact].astype(float), lon[exact].astype(float))

    def method(self, degree: Degree, smoothing: SmoothingOption, reject: bool, exact: Array) -> Method:
        """`exact` marks the stations that are exact in any slice."""
        given = None if degree == "auto" else int(degree)
        if smoothing == 0:
            if given is None:
                with blas_threads(alone=True):
                    given = cross_validated_degree(self.samples[:3], len(self._exact_points(exact)))
            return Method(given, None)
        if smoothing == "auto":
            chosen = self._tuned(given, reject, exact)
        else:
            chosen = smoothing if isinstance(smoothing, Smoothing) else Smoothing(penalty=float(smoothing))
            if chosen.slopes and len(chosen.slopes) != len(self._series.layout.covariates):
                raise GeosphError(
                    "This smoothing was tuned with other covariates. Pass the same ones, or smoothing='auto'."
                )
            given = chosen.degree if given is None else given
            if given is None:
                lowest, highest = self._degree_range(exact)
                given = max(
                    lowest, needed_degree(chosen, min(highest, degree_for_spacing(network_spacing(self.samples))))
                )
            chosen = replace(chosen, degree=given)
        assert chosen.degree is not None
        return Method(chosen.degree, chosen, reject)

    def _degree_range(self, exact: Array) -> tuple[int, int]:
        # Such a series is solved by iterations that each cost degree³, so its degree has a lower cap.
        heavy = self._series.count > 8 and np.median([len(values) for _, values in self.samples]) > 15_000
        highest = _HEAVY_DEGREE if heavy else MAX_AUTO_DEGREE
        points = self._exact_points(exact)
        return min(degree_for_exact(points), max(highest, 2 * isqrt(len(points)))), highest

    def _tuned(self, degree: int | None, reject: bool, exact: Array) -> Smoothing:
        degrees, terrain = self._degree_range(exact), "elevation" not in self._series.layout.covariates
        with blas_threads(alone=False), ThreadPoolExecutor(min(CPU_COUNT, _SLICES)) as pool:
            smoothing = tune(self.samples, degree, degrees=degrees, reject=reject, terrain=terrain, mapper=pool.map)
        spacing, finest = network_spacing(self.samples), np.pi / max(1, smoothing.degree or 0)
        if degree is None and spacing < finest / 2.5 and degree_for_spacing(spacing) >= degrees[1]:
            warn(
                f"Stations are typically {spacing * EARTH_RADIUS_KM:.3g} km apart, but degree {smoothing.degree} "
                f"resolves nothing finer than {finest * EARTH_RADIUS_KM:.0f} km, and smaller features count as noise. "
                "If they matter, raise degree= (at most 1440), or use a local method."
            )
        return smoothing
