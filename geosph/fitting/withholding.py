"""Applying a model to fewer stations: which reports are withheld together, and what is predicted for them."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.censoring import CensoredLink
from geosph.core.calibration import INTERVAL, fifths_by_roughness
from geosph.core.copies import first_of_twins, first_twins, twin_distance
from geosph.core.nodes import fibonacci_nodes
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.fitting.block import Block
from geosph.fitting.series import Series
from geosph.fitting.spacetime.timing import platforms_in
from geosph.fitting.stand_ins import StandIns, amounts, total_factors
from geosph.fitting.tasks import Plan
from geosph.parallel import blas_threads
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.terms.term import Query


@dataclass(frozen=True)
class Scheme:
    method: str
    folds: int
    block_km: float
    seed: int


@dataclass(frozen=True)
class SliceTrial:
    """One slice, in memory: as a `series`, and as a block `with_halo`, in which `platforms` is (slice, station)."""

    plan: Plan
    scheme: Scheme
    series: Series
    number: Array
    with_halo: Block
    platforms: Array

    @classmethod
    def of(cls, series: Series, plan: Plan, scheme: Scheme, number: int) -> "SliceTrial":
        series = replace(series, layout=plan.layout)
        index = np.unravel_index(number, series.shape)
        alone = series.isel(dict(zip(series.dims, index, strict=True))).computed()
        numbers = series.around(number, plan.fitter.halo)
        platforms = np.arange(len(series.layout.ids))[None]
        if scheme.method == "platforms" and series.dims:
            platforms = platforms_in(series, series.time_of(numbers))
        block = series.take(numbers)
        return cls(plan.for_set(int(block.sample_sets[0])), scheme, alone, np.array(number), block, platforms)

    def scores(self) -> tuple[Array, int]:
        """For each site: its error, whether that is inside the interval, its error with no station exact, its fifth.

        With them, the number of reports that the whole fit rejects, and that are not scored.
        """
        block = self.with_halo.only(self.number)
        whole = self.plan.fit(self.with_halo, self.number)
        scores = np.full((4, block.layout.sites), np.nan)
        sites = _one_per_place(block, whole["used"].ravel())
        is_scored = ~block.exact[0, sites]
        if not is_scored.any() or np.isnan(whole["noise_std"]):
            return scores, int(whole["n_rejected"])

        error, variance = self._withheld(self.with_halo, sites, is_scored, float(whole["noise_std"]))
        errors, is_inside = self._as_reported(sites, error, variance)
        if_none_exact = errors
        if not is_scored.all():
            none_exact = self.with_halo.with_arrays(exact=np.zeros(block.layout.sites, bool))
            withheld = self._withheld(none_exact, sites, is_scored, float(whole["noise_std"]))
            if_none_exact, _ = self._as_reported(sites, *withheld)
        fifths = fifths_by_roughness(block.network(0, sites).sites.keys, block.data[0, sites])
        scores[:, sites] = errors, is_inside, if_none_exact, fifths
        scores[:, sites[~is_scored | np.isnan(error)]] = np.nan
        return scores, int(whole["n_rejected"])

    def _as_reported(self, sites: Array, error: Array, variance: Array) -> tuple[Array, Array]:
        """From errors as the surface is fitted: those in the reports' units, and which lie inside their intervals."""
        block = self.with_halo.only(self.number)
        predicted, deviation = np.full((2, *block.values.shape), np.nan)
        predicted[0, sites] = block.data[0, sites] + error
        deviation[0, sites] = np.sqrt(np.maximum(variance, 0))
        if isinstance(block.link, CensoredLink):
            stand_ins = StandIns.of(block, self.plan.fitter.method, self.plan.local_scale)
            factors = total_factors(block, stand_ins, each_left_out=True)
            estimates = block.link.origin + factors * amounts(block, predicted, deviation)
            error = np.where(block.sides[0, sites] * error > 0, 0, error)
        else:
            estimates = block.restored(predicted)
        return (estimates - block.values)[0, sites], np.abs(error) <= INTERVAL * deviation[0, sites]

    def _withheld(self, with_halo: Block, sites: Array, is_scored: Array, noise_std: float) -> tuple[Array, Array]:
        """The error at each of these sites and its variance, as the surface is fitted."""
        block = with_halo.only(self.number)
        points = block.network(0, sites).sites.points
        scale = self.plan.local_scale
        if self.scheme.method == "leave-one-out":
            with blas_threads(alone=False):
                error, variance = self.plan.fitter.leave_one_out(
                    self.plan.task(with_halo, self.number), sites, noise_std
                )
            return error, variance * (scale.at_each_without_itself(points) ** 2 if scale else 1)
        error, variance = np.full((2, len(sites)), np.nan)
        folds = self._folds(sites)
        of_sites = folds[self._row, sites]
        for fold in np.unique(of_sites[is_scored]):
            fewer = with_halo.with_arrays(values=np.where(folds == fold, np.nan, with_halo.values))
            withheld = of_sites == fold
            predicted, variance[withheld] = self._predicted(fewer, block, sites[withheld])
            error[withheld] = predicted - block.data[0, sites[withheld]]
            if scale:
                variance[withheld] *= scale.without(points[withheld]).at(points[withheld]) ** 2
        return error, variance

    @property
    def _row(self) -> int:
        assert self.with_halo.numbers is not None
        return int(np.searchsorted(self.with_halo.numbers, self.number))

    def _predicted(self, fewer: Block, block: Block, sites: Array) -> tuple[Array, Array]:
        """The field at these sites of the block, and the variance of their reports about it."""
        surface = self.plan.fitter.surface(self.series, self.plan.quietly().fit(fewer, self.number))
        network = block.network(0, sites)
        stations = network.of_first_component()
        columns = zip(block.layout.covariates, stations.covariates.T, strict=True)
        covariates = {name: Formula.of(xr.Variable("point", column)) for name, column in columns}
        query = Query(point_target(stations.lat, stations.lon), xr.Variable((), 0), covariates)
        assert surface.fitted_to
        _, _, noise = surface.fitted_to
        with blas_threads(alone=False):
            values = surface.values(query).now().values.ravel()
            of_field = surface.variance(query).total.now().values.ravel()
        return values, of_field + noise.level.values**2 / network.weights

    def _folds(self, sites: Array) -> Array:
        """(slice, site) of the block with its halo, with -1 for what always stays. `sites` are those of the slice."""
        block = self.with_halo
        stations = len(block.layout.ids)
        distance = twin_distance(block.network(self._row, sites).sites.points)
        groups = np.full((len(block), stations), -1)
        placed = np.broadcast_to(block.sound, block.values.shape)[:, :stations]
        platforms = np.broadcast_to(self.platforms, groups.shape)
        # Plain folds leave a station's reports at other times in.
        for i in [self._row] if self.scheme.method == "folds" else range(len(block)):
            columns = np.flatnonzero(placed[i])
            points = block.network(i, columns).sites.points
            first = first_twins(points, distance)  # a twin would give the other away
            if self.scheme.method == "blocks":
                groups[i, columns] = _areas(points[first], self.scheme.block_km)
            else:
                groups[i, columns] = platforms[i, columns[first]]
        groups = np.tile(groups, block.layout.components)

        dealt = np.unique(groups[self._row, sites])
        folds = np.full(groups.max() + 2, -1)
        folds[dealt] = np.random.default_rng(self.scheme.seed).permutation(len(dealt)) % self.scheme.folds
        return np.where(block.exact, -1, folds[groups])


def _one_per_place(block: Block, used: Array) -> Array:
    """Of the sites of a single slice that are `used`: the exact ones, and the first at each other place."""
    stations = np.flatnonzero(used.reshape(block.layout.components, -1).all(axis=0))
    stations = stations[np.argsort(~block.exact[0, stations], kind="stable")]
    points = block.network(0, stations).sites.points
    is_kept = first_of_twins(points, twin_distance(points)) | block.exact[0, stations]
    return block.layout.site_kind.numbers(np.sort(stations[is_kept]), len(block.layout.ids))


def _areas(points: Array, block_km: float) -> Array:
    count = max(2, round(4 * np.pi * (EARTH_RADIUS_KM / block_km) ** 2))
    return _area_centres(count).query(points)[1]


@lru_cache(maxsize=1)
def _area_centres(count: int) -> KDTree:
    return KDTree(unit_vectors(*fibonacci_nodes(count)))
