"""The field of normals: a fit to those of the stations, and to those of the cells in which platforms move."""

import json
from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from geosph.bundled import orography
from geosph.core.sphere import Array, one_per_place, unit_vectors
from geosph.fitting.block import Layout
from geosph.fitting.choosing import Chooser
from geosph.fitting.graph import fit_lazily
from geosph.fitting.options import SmoothingOption
from geosph.fitting.series import set_up
from geosph.fitting.single_slices import SingleSlices
from geosph.fitting.tasks import Plan
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.targets import point_target
from geosph.reconstruction.terms.surface import Surface
from geosph.reconstruction.terms.term import Query
from geosph.transformations import Link


def _sites(history: xr.Dataset, covariates: list[str]) -> xr.Dataset:
    """Stations that know a season only from their neighbours are left out of it."""
    has_reports = history["count"] > 0
    is_known = has_reports | (has_reports.mean("season") >= 0.5)
    stations = {
        "normal": history.variables["normal"].where(is_known.variable),
        "weight": xr.ones_like(history.variables["lat"]),
        **{name: history.variables[name] for name in ("lat", "lon", "elevation")},
        **{f"covariate_{i}": history.variables[f"covariate_{i}"] for i in range(len(covariates))},
    }
    ids = history.indexes["station"].astype(object)
    if "cell" in history.dims:
        for name, of_stations in stations.items():
            of_cells = history.variables[f"cell_{name}"]
            sizes = {dim: size for dim, size in of_cells.sizes.items() if dim != "cell"}
            of_stations = of_stations.set_dims(sizes | {"station": len(history["station"])})
            stations[name] = xr.Variable.concat([of_stations, xr.Variable(of_stations.dims, of_cells.data)], "station")
        ids = ids.append(history["cell"].to_index().map("cell {}".format))
    labels = {dim: history.variables[dim] for dim in history["normal"].dims[:-1] if dim in history.coords}
    return xr.Dataset(stations, {"station": ids.rename(None), **labels}).set_coords(["lat", "lon", "elevation"])


@dataclass(frozen=True)
class FittedNormals:
    """`residuals` are those of leave-one-out, as (season, ..., site). A fit does not keep them."""

    surface: Surface
    residuals: Array | None = None

    @classmethod
    def of(cls, history: xr.Dataset, layout: Layout, smoothing: SmoothingOption) -> "FittedNormals":
        """`layout` is that of the reports."""
        names = json.loads(history.attrs["covariates"])[0]
        obs = _sites(history, names)
        series = set_up(obs, "normal", "weight", [f"covariate_{i}" for i in range(len(names))], Link())
        series = replace(
            series,
            layout=replace(series.layout, centred=layout.centred, covariates=tuple(names)),
            covariates=tuple(
                replace(quantity, name=name) for quantity, name in zip(series.covariates, names, strict=True)
            ),
        )
        ever = np.zeros(obs.sizes["station"], bool)
        ever[: history.sizes["station"]] = history["exact"].any(history["exact"].dims[:-1]) & history["lat"].notnull()
        exact = one_per_place(unit_vectors(obs["lat"].values, obs["lon"].values), ever)
        series = series.with_exact(xr.DataArray(exact, dims="station"))
        if layout.wind:
            series = series.as_wind()
        options = json.loads(history.attrs["normal_options"])
        chooser = Chooser(series)
        method = chooser.method(options["degree"], smoothing, options["outliers"] == "auto")
        # An exact station may well differ from its neighbours all year round, and so may a whole island.
        plan = Plan.of(series, SingleSlices(method), chooser.local_scale(method), quiet=("suspect", "cluster"))
        reports, surface = fit_lazily(series, plan)
        assert isinstance(surface, Surface)
        with_residuals = replace(surface, arrays=surface.arrays | {"_": reports.variables["leave_one_out_residual"]})
        computed = with_residuals.through(dask.compute)
        residuals = computed.arrays.pop("_").values
        return cls(computed, residuals)

    def at(self, lat: Array, lon: Array, covariates: dict[str, Array]) -> Array:
        """(season, ..., place)."""
        if "elevation" in covariates:
            given = covariates["elevation"]
            covariates = covariates | {"elevation": np.where(np.isnan(given), orography(lat, lon), given)}
        wanted = {name: Formula.of(xr.Variable("point", values)) for name, values in covariates.items()}
        normals = self.surface.values(Query(point_target(lat, lon), self.surface.number, wanted))
        return normals.lazy(self.surface.number, last=["point"]).values
