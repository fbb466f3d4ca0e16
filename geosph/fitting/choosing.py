"""From `degree=` and `smoothing=` to a Method, looking at a bounded sample of slices where they say "auto"."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from geosph.caching import cached_property
from geosph.core.covariance.prior import Smoothing
from geosph.core.paper.degree_choice import cross_validated_degree
from geosph.core.screening.rounds import STANDARDISED_THRESHOLD, THRESHOLD
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method, close_pairs
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.core.tuning.degrees import (
    MAX_AUTO_DEGREE,
    Sample,
    degree_for_exact,
    degree_for_spacing,
    degree_to_resolve,
    needed_degree,
    network_spacing,
)
from geosph.core.tuning.search import Scope, tune, unit_slopes
from geosph.errors import GeosphError, warn
from geosph.fitting.block import Block
from geosph.fitting.options import Degree, SmoothingOption
from geosph.fitting.series import Series
from geosph.parallel import blas_threads
from geosph.transformations import UNBOUNDED

_SLICES = 6
# A small network is tuned on more slices, up to about this many reports.
_MOST_SLICES, _FEW_REPORTS = 40, 2000
# With fewer reports, the threads of a tuning would mostly wait for one another.
_REPORTS_FOR_THREADS = 1500
# A long series of a large worldwide network is solved by transforms that each cost degree³, so it has a lower cap.
_HEAVY_DEGREE, _HEAVY_REPORTS, _WORLDWIDE = 240, 15_000, 0.25


class Chooser:
    """Reads its sample once, and only if something is left to choose."""

    def __init__(self, series: Series) -> None:
        self._series = series
        # Departures from a normal or a background do not follow the ground.
        self._absolute = "offset" not in series.arrays and not (series.layout.wind or series.layout.centred)
        self._slices = int(np.clip(_FEW_REPORTS // series.layout.sites, _SLICES, _MOST_SLICES))

    @cached_property
    def _block(self) -> Block:
        """Slices from all over the series; from further afield if those are nearly empty."""
        series = self._series
        for most in ((6 if series.layout.spiky else 2) * self._slices, 16 * _SLICES, 128 * _SLICES):
            block = series.take(series.in_time_order(spread_slices(series.count, most)))
            block.check()
            if most >= series.count or (block.used.sum(axis=1) >= 10).sum() >= _SLICES / 2:
                break
        return block

    @cached_property
    def samples(self) -> list[Sample]:
        block = self._block
        seen = np.isfinite(block.data)
        if not (counts := seen.sum(axis=1)).any():
            self._series.refuse_as_empty()
        spread = np.array([row[own].std() if own.any() else 0 for row, own in zip(block.data, seen, strict=True)])
        good = np.flatnonzero((counts >= counts.max() / 4) & ((spread > 0) | ~spread.any()))
        good = good if len(good) else np.array([counts.argmax()])
        # A spiky variable's error is nearly all in its wettest slices, and a drizzle at one gauge is mere noise.
        wettest = np.sort(np.argsort(-spread[good], kind="stable")[: max(1, min(self._slices, -(-len(good) // 3)))])
        good = good[wettest if block.layout.spiky else spread_slices(len(good), self._slices)]
        samples = [(block.network(int(i), np.flatnonzero(seen[i])), block.data[i, seen[i]]) for i in good]
        max(samples, key=lambda sample: len(sample[1]))[0].check_covariates()
        return samples

    def _exact_points(self, exact: Array) -> Array:
        """Where the exact stations are; in the sample's fullest slice, if they move."""
        lat, lon = self._series.arrays["lat"], self._series.arrays["lon"]
        if lat.ndim > 1:
            fullest = self._block.used.sum(axis=1).argmax()
            lat, lon = self._block.lat[fullest, : len(exact)], self._block.lon[fullest, : len(exact)]
        exact = exact & np.isfinite(lat + lon)
        return unit_vectors(lat[exact].astype(float), lon[exact].astype(float))

    def method(self, degree: Degree, smoothing: SmoothingOption, reject: bool, exact: Array) -> Method:
        """`exact` marks the stations that are exact in any slice."""
        given, layout = None if degree == "auto" else int(degree), self._series.layout
        if layout.wind and given == 0:
            raise GeosphError("A wind has no harmonic of degree 0. Give a degree of 1 or more.")
        if smoothing == 0 and layout.wind and layout.covariates:
            raise GeosphError(
                "smoothing=0 is the paper's operator, whose winds have no covariates. Leave one of them out."
            )
        if smoothing == 0:
            if given is None:
                with blas_threads(alone=True):
                    scalars = [(n, v) if n.north is None else (n[~n.north], v[~n.north]) for n, v in self.samples[:3]]
                    given = max(int(layout.wind), cross_validated_degree(scalars, len(self._exact_points(exact))))
            return Method(given, None, wind=layout.wind)
        if smoothing == "auto":
            chosen = self._tuned(self._scope(given, exact), reject and not layout.spiky)
        else:
            chosen = smoothing if isinstance(smoothing, Smoothing) else Smoothing(penalty=float(smoothing))
            if chosen.divergent and not layout.wind:
                raise GeosphError("This smoothing is that of a wind. Pass it to fit_wind, or use smoothing='auto'.")
            chosen = replace(chosen.for_wind() if layout.wind else chosen, centred=layout.centred, time=None)
            chosen = self._with_degree(chosen, given, exact)
            if layout.wind and layout.covariates and not isinstance(smoothing, Smoothing):
                chosen = replace(chosen, slopes=unit_slopes(self.samples))
        assert chosen.degree is not None
        # A variable with a bound is skewed, and its true peaks lie far out.
        is_standardised = "scale" in self._series.arrays and layout.link.bounds == UNBOUNDED
        threshold = STANDARDISED_THRESHOLD if is_standardised else THRESHOLD
        method = Method(chosen.degree, chosen, reject, spiky=layout.spiky, wind=layout.wind, threshold=threshold)
        return method.for_stations(layout.sites)

    def _with_degree(self, smoothing: Smoothing, degree: int | None, exact: Array) -> Smoothing:
        names = self._series.layout.covariates
        lacks_height = smoothing.height and names[smoothing.height[0] :][:1] != ("elevation",)
        if lacks_height or (smoothing.slopes and len(smoothing.slopes) != len(names)):
            raise GeosphError(
                "This smoothing was tuned with other covariates. Pass the same ones, or smoothing='auto'."
            )
        if degree is not None:
            return replace(smoothing.polynomial(), degree=degree)
        if smoothing.degree is not None:
            return smoothing
        scope = self._scope(None, exact)
        ceiling = min(scope.highest, degree_for_spacing(self._spacing))
        return replace(smoothing, degree=max(scope.lowest, needed_degree(smoothing, ceiling)))

    @cached_property
    def _spacing(self) -> float:
        return network_spacing(self.samples)

    def _scope(self, degree: int | None, exact: Array) -> Scope:
        """The closed form takes over where no degree up to the cap would do, between all stations or the exact ones."""
        has_elevation, wind = "elevation" in self._series.layout.covariates, self._series.layout.wind
        terms: dict[str, Any] = {
            "elevation": self._series.layout.covariates.index("elevation") if has_elevation and not wind else None,
            "terrain": self._absolute and not has_elevation,
            "coast": self._absolute and has_elevation,
            "centred": self._series.layout.centred,
        }
        if degree is not None:
            return Scope(degree, **terms)
        network = max((network for network, _ in self.samples), key=len)
        worldwide = unit_vectors(network.lat, network.lon).var(axis=0).sum() > _WORLDWIDE
        heavy = self._series.count > 8 and len(network) > _HEAVY_REPORTS and worldwide
        highest, points = _HEAVY_DEGREE if heavy else MAX_AUTO_DEGREE, self._exact_points(exact)
        lowest = min(degree_for_exact(points), max(highest, 2 * isqrt(len(points))))
        too_fine = degree_to_resolve(self._spacing) > highest or bool(close_pairs(points, max(lowest, 360)))
        return Scope(None, lowest, highest, too_fine and not heavy, **terms)

    def _tuned(self, scope: Scope, reject: bool) -> Smoothing:
        is_small = sum(len(values) for _, values in self.samples) < _REPORTS_FOR_THREADS
        with blas_threads(alone=False), ThreadPoolExecutor(min(CPU_COUNT, _SLICES)) as pool:
            smoothing = tune(self.samples, scope, reject=reject, mapper=map if is_small else pool.map)
        finest = np.pi / max(1, smoothing.degree or 0)
        if scope.highest < MAX_AUTO_DEGREE and smoothing.degree == scope.highest and self._spacing < finest / 2.5:
            warn(
                f"Stations are typically {self._spacing * EARTH_RADIUS_KM:.3g} km apart, but so large a series is "
                f"fitted at degree {smoothing.degree}, which resolves {finest * EARTH_RADIUS_KM:.0f} km. "
                "If smaller features matter, raise degree= (at most 1440), or fit a region on its own."
            )
        return smoothing
