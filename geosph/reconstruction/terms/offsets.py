"""The term of networks that disagree. Their offsets were taken off the reports, so it adds nothing but their error.

An offset that is wrong by 1 moves the field by its response: the fit to reports that are 1 in that network, and 0 in
all others.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.reconstruction.formulas import Arrays, Formula, by_slices, contract
from geosph.reconstruction.parts import Part
from geosph.reconstruction.places.regions import total
from geosph.reconstruction.terms import synthesis
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.surface import away_from_exact
from geosph.reconstruction.terms.term import Query, Term
from geosph.reconstruction.terms.variance import Piece, Variance

_COLUMNS = ["offset", "offset_std", "noise_std", "count", "slice_std", "unstated_std"]


@dataclass(frozen=True, eq=False)
class Instruments(Part, kind="instruments"):
    """What was learned of the networks that the variable `name` gives these `labels`, with the reference first.

    The `table` has the `unstated` and the median `stated` variance of each. Along `other`, for all but the reference,
    it has the `means` of the offsets and their `slice_variances`. The `method` is that by which networks are compared.
    With stated errors alone there is no name, no method and no offset.
    """

    name: str
    labels: tuple[Any, ...]
    table: xr.Dataset
    method: Method | None
    transform: str | None
    has_stated_errors: bool

    @property
    def frame(self) -> pd.DataFrame:
        table = self.table
        deviations = np.sqrt(np.einsum("...ii->...i", table["covariance"].values))
        by_offset = xr.Dataset({"offset": table["means"], "slice_std": table["slice_variances"] ** 0.5})
        by_offset["offset_std"] = table["means"].copy(data=deviations.reshape(table["means"].shape))
        columns = by_offset.pad(other=(1, 0), constant_values=0).rename(other="network")
        if self.transform == "log":
            columns["offset"] = np.exp(columns["offset"])
            columns["offset_std"] = columns["offset_std"] * columns["offset"]
        columns["noise_std"] = (table["unstated"] + table["stated"]) ** 0.5
        columns["unstated_std"] = table["unstated"] ** 0.5
        columns["count"] = table["count"]
        columns = columns.assign_coords(network=np.array(self.labels, object))
        frame = columns.to_dataframe(["network", *table["means"].dims[:-1]])[_COLUMNS]
        frame.attrs = {
            "name": self.name,
            "reference": self.labels[0],
            "kind": "factor" if self.transform == "log" else "difference",
            "transform": self.transform or "",
        }
        return frame


def instruments_in(frame: pd.DataFrame, transform: str | None) -> Instruments:
    """The way back from `Instruments.frame`, but for the method, and for how the offsets' errors go together."""
    if frame.attrs["transform"] != (transform or ""):
        raise GeosphError(
            f"The networks were learned with the transform {frame.attrs['transform'] or None!r}, and this fit has "
            f"{transform!r}. Make them agree, or learn them anew."
        )
    reference = frame.attrs["reference"]
    labels = (reference, *(label for label in frame.index.unique("network") if label != reference))
    columns = frame.to_xarray().sel(network=list(labels)).drop_vars("network").transpose(..., "network")
    if transform == "log":
        columns["offset_std"] = columns["offset_std"] / columns["offset"]
        columns["offset"] = np.log(columns["offset"])
    by_network = columns.isel(dict.fromkeys(columns["offset"].dims[:-1], 0), drop=True)
    others = columns.isel(network=slice(1, None)).rename(network="other")
    stated = np.maximum(by_network["noise_std"] ** 2 - by_network["unstated_std"] ** 2, 0)
    table = xr.Dataset({"unstated": by_network["unstated_std"] ** 2, "stated": stated, "count": by_network["count"]})
    table = table.assign(means=others["offset"], slice_variances=others["slice_std"] ** 2)
    further = {dim: size for dim, size in others["offset"].sizes.items() if dim not in ("component", "other")}
    variances = (others["offset_std"].values ** 2).reshape(*further.values(), 1, -1)
    table["covariance"] = (*further, "offset", "offset_draw"), variances * np.eye(variances.shape[-1])
    has_stated_errors = bool((stated > 1e-9 * table["unstated"]).any())
    return Instruments(frame.attrs["name"], labels, table, None, transform, has_stated_errors)


@dataclass(frozen=True, eq=False)
class Offsets(Term, kind="offsets"):
    """`network` numbers that of each station or report, and `taken` is what was taken off each.

    The errors of a slice's offsets are the `lasting_root` times numbers that all slices share, plus the `slice_root`
    times numbers of its own. A member has those numbers as its `picks`.
    """

    instruments: Instruments
    network: xr.Variable | None = None
    taken: xr.Variable | None = None
    lasting_root: xr.Variable | None = None
    slice_root: xr.Variable | None = None
    picks: dict[str, xr.Variable] | None = None
    seed: tuple[int, ...] = ()

    BLANKS: ClassVar = {"network": 0, "taken": 0}

    @property
    def adds_nothing(self) -> bool:
        return self.picks is None

    @property
    def is_polynomial(self) -> bool:
        return self.adds_nothing

    @property
    def has_potentials(self) -> bool:
        return True

    @property
    def networks(self) -> pd.DataFrame | None:
        return self.instruments.frame if self.instruments.name else None

    @property
    def notes(self) -> dict[str, str]:
        instruments = self.instruments
        notes = {"errors": "stated by the reports"} if instruments.has_stated_errors else {}
        if instruments.name:
            notes["networks"] = (
                f"{len(instruments.labels)} by {instruments.name}, on the level of {instruments.labels[0]}"
            )
        return notes

    @property
    def _has_offsets(self) -> bool:
        return self.lasting_root is not None and self.lasting_root.sizes["offset"] > 0

    def as_reported(self, table: xr.Dataset) -> xr.Dataset:
        if self.taken is None:
            return table
        taken: Any = np.exp(self.taken) if self.instruments.transform == "log" else self.taken
        return table.assign(offset=xr.Variable(taken.dims, taken.data, {"long_name": "offset of the report's network"}))

    def taken_from(self, reports: Formula, query: Query, stations: Any) -> Formula:
        return reports if self.taken is None else reports - self.taken.isel(station=xr.Variable("point", stations))

    def values(self, query: Query) -> Any:
        if self.picks is None:
            return 0
        assert self.lasting_root is not None
        size = self.lasting_root.sizes["offset_draw"]
        numbers = by_slices(
            partial(_numbers, self.seed, size), query.slices, self.picks, {"_new": 2, "offset_draw": size}
        )
        roots = zip((self.lasting_root, self.slice_root), (numbers.take("_new", i) for i in range(2)), strict=True)
        errors = sum(contract(root, drawn, "offset_draw") for root, drawn in roots)
        return contract(self._responses(query), errors, "offset")

    def variance(self, query: Query) -> Variance:
        return self._error(self._responses(query), query) if self._has_offsets else Variance()

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        if not self._has_offsets:
            return Variance()
        target = query.target
        weighted = (self._responses(query) * weights).where(weights != 0, 0)
        return self._error(total(weighted, target, target.dims), query)

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Self:
        if not self._has_offsets:
            return self
        picks = {
            "member": xr.Variable("member", np.arange(count)),
            "stream": mixture.streams,
            "numbers": mixture.numbers,
            "weights": mixture.weights,
        }
        return replace(self, picks=picks, seed=(*seed, 4))

    def _responses(self, query: Query) -> Formula:
        """Along `offset`. A slice that has no reports of its own has none."""
        assert query.surface
        assert query.surface.fitted_to
        assert self.lasting_root is not None
        method, sites, noise = query.surface.fitted_to
        count = self.lasting_root.sizes["offset"]
        inputs: dict[str, Any] = sites.inputs(noise) | {"used": sites.used, "exact": sites.exact}
        inputs |= {"network": self.network, "offset": xr.Variable("offset", np.arange(count))}
        inputs |= {f"wanted_{k}": query.covariates[name] for k, name in enumerate(sites.covariates)}
        recipe = synthesis.Recipe(replace(method, reject=False, in_stations=True), tuple(sites.covariates))
        slices = noise.level.set_dims({**noise.level.sizes, "offset": count})
        sizes = ({"component": 2} if method.wind else {}) | query.target.sizes
        responses = by_slices(partial(_response, recipe, query.target, count), slices, inputs, sizes)
        return responses * away_from_exact(query.surface, query)

    def _error(self, responses: Formula, query: Query) -> Variance:
        """The whole of the lasting error is in its root, since the response changes as networks come and go."""
        assert self.lasting_root is not None
        size = 2 * float(abs(self.lasting_root).sum("offset").max()) * self.lasting_root.sizes["offset"] + 1e-100
        root = contract(responses, xr.Variable(_drawn_dims(self.lasting_root), self.lasting_root.data / size), "offset")
        lasting = Variance.of([(Piece(Formula.of(size), root),)])
        new = (contract(responses, self.slice_root, "offset") ** 2).sum(["offset_draw"])

        def sources() -> Any:
            assert query.memory
            return [query.memory().source(new, new, query.changes_only)]

        return lasting + Variance(new, sources)


def _drawn_dims(root: xr.Variable) -> tuple[Any, ...]:
    return *root.dims[:-1], "_draw"


def _response(recipe: synthesis.Recipe, target: Any, count: int, arrays: Arrays) -> Array:
    components = recipe.method.components
    component, network = np.divmod(arrays["offset"], count // components)
    used = arrays["used"].reshape(len(network), components, -1)
    is_of_network = (arrays["network"] == 1 + network[:, None])[:, None] & ~arrays["exact"].reshape(used.shape)
    is_moved = is_of_network & (np.arange(components) == component[:, None])[..., None]
    return np.nan_to_num(synthesis.refitted(recipe, target, {**arrays, "reports": np.where(used, is_moved, np.nan)}))


def _numbers(seed: tuple[int, ...], size: int, arrays: Arrays) -> Array:
    """(slice, 2, draw): those that a member has in all slices, and those of each."""
    keys = zip(arrays["member"].tolist(), arrays["stream"].tolist(), strict=True)
    lasting = [np.random.default_rng([*seed, 0, *key]).standard_normal(size) for key in keys]
    return np.stack([np.array(lasting), synthesis.mixed_numbers((*seed, 1), arrays, (size, 0))[0]], axis=1)
