"""The term that belongs to the stations and not to the field: the steps in their records.

Everything else is fitted to the reports at their last level, so this term adds nothing to the field but its error.
That is held along a few slow modes in time, as draws for each station, which a place takes from the stations around it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from geosph.core.memory import batches
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.reconstruction.formulas import Arrays, Formula, by_slices, contract
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.seams import Seam
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.term import Query, Term
from geosph.reconstruction.terms.variance import Piece, Variance

_NEAREST = 6
# The field goes through an exact station whatever its steps are, so their error fades within this distance of one.
_BESIDE_EXACT_KM = 1.0


@dataclass(frozen=True, eq=False)
class Steps(Term, kind="steps"):
    """`shift` takes the `raw` reports to their last level: it is added or, `as_factor`, its exponential multiplies.

    `table` lists the breaks. `modes` is (time, step_mode), and `doubt` (..., station, step_mode, step_draw). A member
    has the `picks` (member, step_draw) of those draws. `lat` and `lon` are NaN for a station that moves.
    """

    raw: xr.Variable
    shift: xr.Variable
    as_factor: bool
    table: xr.Dataset
    tested: xr.Variable
    modes: xr.Variable
    doubt: xr.Variable
    lat: xr.Variable
    lon: xr.Variable
    exact: xr.Variable
    picks: xr.Variable | None = None

    BLANKS: ClassVar = {"shift": 0}

    def followed_by(self, later: Self, seam: Seam) -> Self:
        of_stations = ("tested", "doubt", "lat", "lon", "exact")
        widened = {name: seam.with_new_stations(getattr(self, name), getattr(later, name)) for name in of_stations}
        return replace(self.with_joined(later, seam, "raw", "shift", "modes"), **widened)  # type: ignore[arg-type]

    @property
    def is_polynomial(self) -> bool:
        return self.picks is None

    @property
    def notes(self) -> dict[str, str]:
        return {"breaks": f"{self.table.sizes['entry']:,} removed from the stations' records"}

    @property
    def breaks(self) -> pd.DataFrame:
        table = pd.DataFrame({str(name).removeprefix("of_"): column.values for name, column in self.table.items()})
        table.attrs["kind"] = "factor" if self.as_factor else "difference"
        return table

    def values(self, query: Query) -> Any:
        if self.picks is None:
            return 0
        work = partial(_at_places, query.target)
        sizes = {"step_mode": self.modes.sizes["step_mode"]}
        drawn = contract(self.doubt, self.picks, "step_draw").ordered(["station", "step_mode"])
        slices = self._levels.set_dims({"member": self.picks.sizes["member"], **self._levels.sizes})
        pattern = by_slices(work, slices, self._sites | {"doubt": drawn}, sizes | query.target.sizes)
        return contract(self.modes, pattern.lazy(slices), "step_mode")

    def as_reported(self, table: xr.Dataset) -> xr.Dataset:
        adjusted = table.variables["observed"]
        raw = self.raw
        factor = np.exp(-self.shift) if self.as_factor else 1
        columns = {"observed": raw}
        for name in ("fitted", "filled"):
            estimate = table.variables[name]
            # By the difference from the report where there is one, so that a match stays exact.
            in_gap = estimate * factor - (0 if self.as_factor else self.shift)
            columns[name] = (raw + (estimate - adjusted) * factor).where(raw.notnull(), in_gap)
        changed = {
            name: table.variables[name].copy(data=column.transpose(*adjusted.dims).data)
            for name, column in columns.items()
        }
        attrs = adjusted.attrs | {"long_name": "report at the station's last level"}
        return table.assign(
            changed | {"adjusted": xr.Variable(adjusted.dims, adjusted.data, attrs), "tested": self.tested}
        )

    def variance(self, query: Query) -> Variance:
        return self._error(partial(_sizes_at_places, query.target), {}, query.target.sizes)

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        shares = {"shares": query.averaged(weights, self.modes.dims).ordered(query.target.dims)}
        return self._error(partial(_sizes_of_means, query.target), shares, query.target.region_sizes)

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Self:
        draws = self.doubt.sizes["step_draw"]
        picks = [np.random.default_rng([*seed, 2, member]).standard_normal(draws) for member in range(count)]
        return replace(self, picks=xr.Variable(("member", "step_draw"), picks / np.sqrt(draws)))

    @property
    def _levels(self) -> xr.Variable:
        """The slice dimensions other than time."""
        return self.tested.isel(station=0)

    @property
    def _sites(self) -> dict[str, Any]:
        return {"lat": self.lat, "lon": self.lon, "exact": self.exact}

    def _error(self, work: Any, inputs: dict[str, Any], sizes: dict[Any, int]) -> Variance:
        if self.picks is not None or not (self.table.sizes["entry"] or self.doubt.values.any()):
            return Variance()
        inputs = inputs | self._sites | {"doubt": self.doubt}
        by_mode = by_slices(work, self._levels, inputs, {"_part": self.modes.sizes["step_mode"]} | sizes)
        root = xr.Variable((*self.modes.dims[:-1], "_part", "_draw"), self.modes.values[..., None])
        return Variance.of([(Piece(Formula.of(by_mode.lazy(self._levels)), Formula.of(root)),)])


def _station_weights(points: Array, arrays: Arrays, i: int) -> csr_array:
    """(place, station), by inverse distance."""
    placed = np.flatnonzero(np.isfinite(arrays["lat"][i]))
    shape = len(points), arrays["lat"].shape[1]
    if not len(placed):
        return csr_array(shape)
    tree = KDTree(unit_vectors(arrays["lat"][i, placed], arrays["lon"][i, placed]))
    distance, near = tree.query(points, k=np.arange(1, min(_NEAREST, len(placed)) + 1))
    weights = 1 / (distance + 0.3 * distance[:, -1:] + 1e-9) ** 2
    to_exact = np.where(arrays["exact"][i, placed[near]], distance, np.inf).min(axis=1, keepdims=True)
    weights *= np.minimum(to_exact * EARTH_RADIUS_KM / _BESIDE_EXACT_KM, 1) / weights.sum(axis=1, keepdims=True)
    return csr_array((weights.ravel(), placed[near].ravel(), np.arange(0, near.size + 1, near.shape[1])), shape)


def _at_places(target: Target, arrays: Arrays) -> Array:
    """(slice, mode, place), from one draw for each slice."""
    return np.array([(_station_weights(target.points, arrays, i) @ draws).T for i, draws in enumerate(arrays["doubt"])])


def _root_mean_square(weights: csr_array, doubt: Array) -> Array:
    """(mode, row of the weights)."""
    flat = doubt.reshape(len(doubt), -1)
    sizes = np.empty((weights.shape[0], doubt.shape[1]))
    for part in batches(len(sizes), flat.shape[1], 2**22):
        sizes[part] = np.sqrt(np.mean((weights[part] @ flat).reshape(-1, *doubt.shape[1:]) ** 2, axis=-1))
    return sizes.T


def _sizes_at_places(target: Target, arrays: Arrays) -> Array:
    doubts = enumerate(arrays["doubt"])
    return np.array([_root_mean_square(_station_weights(target.points, arrays, i), draws) for i, draws in doubts])


def _sizes_of_means(target: Target, arrays: Arrays) -> Array:
    regions = np.zeros(target.size, int) if target.regions is None else target.regions
    sizes = []
    for i, doubt in enumerate(arrays["doubt"]):
        shares = np.nan_to_num(arrays["shares"][i]).ravel()
        inside = np.flatnonzero(shares)
        means = csr_array((shares[inside], (regions[inside], np.arange(len(inside)))), (regions[-1] + 1, len(inside)))
        sizes.append(_root_mean_square(means @ _station_weights(target.points[inside], arrays, i), doubt))
    return np.array(sizes)
