"""`Reconstruction`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import Y00, check_degree, degree_of, degrees_and_orders, legendre, zonal_columns
from geosph.core.harmonics.calculus import variance_by_degree
from geosph.core.sphere import EARTH_RADIUS_KM, positions
from geosph.errors import GeosphError, listing, warn_unused
from geosph.extras import import_extra
from geosph.intake.sources import source_files, traced
from geosph.output.rejections import RejectionTable
from geosph.output.writing import Batch
from geosph.reconstruction import evaluation, storage
from geosph.reconstruction.covariates import Covariates, covariates_at
from geosph.reconstruction.describing import describe
from geosph.reconstruction.schema import CONVENTION, DIAGNOSTICS, Model, finest_scale_km, slice_dims
from geosph.reconstruction.targets import Region, Target, grid_target, like_target, point_target
from geosph.units import derived_units


class Reconstruction:
    """A fitted field: one spherical polynomial per slice. Made by `fit` or `load_reconstruction`.

    Like a dask-backed Dataset, it is lazy, and each result that is computed runs the fits that it needs.
    Call `compute()` or `persist()` first to fit once and use the fit many times.
    """

    def __init__(self, data: xr.Dataset, model: Model, sources: Sequence[str] = ()) -> None:
        self._data, self._model, self._sources = data, model, list(sources)

    @property
    def name(self) -> str:
        return self._model.name

    @property
    def degree(self) -> int:
        return degree_of(self._data["coefficients"].data)

    @property
    def finest_scale_km(self) -> float:
        """Half the shortest wavelength that the degree can hold."""
        return finest_scale_km(self.degree)

    @property
    def smoothing(self) -> Smoothing | Literal[0]:
        """Pass it to `fit` to repeat this fit's penalty and degree without tuning."""
        return self._model.method.smoothing or 0

    @property
    def sizes(self) -> Mapping[Any, int]:
        """The slice dimensions and their lengths."""
        return self._data["status"].sizes

    @property
    def coefficients(self) -> xr.DataArray:
        """Real orthonormal harmonics, of the field with its covariates at zero and before a transform is undone."""
        ell, m = degrees_and_orders(self.degree)
        units = {"transform": self._model.transform} if self._model.transform else self._model.units
        labelled = self._data["coefficients"].assign_coords(degree=("coefficient", ell), order=("coefficient", m))
        return labelled.assign_attrs(convention=CONVENTION, **units)

    @property
    def stations(self) -> xr.Dataset:
        """Per station and slice: observed, fitted, residual (observed − fitted), exact, rejected and suspect."""
        if self._model.derived:
            raise GeosphError(
                f"The stations belong to the fitted field, and this one is derived: {self._model.derived[0]}."
            )
        data = self._data
        residual = (data["observed"].variable - data["fitted"].variable).data
        attrs = {"long_name": "observed minus fitted", **self._model.units}
        names = ["observed", "fitted", "residual", "exact", "rejected", "suspect"]
        return self._traced(data.assign(residual=(data["fitted"].dims, residual, attrs))[names])

    @property
    def diagnostics(self) -> xr.Dataset:
        """Per slice: status (0 is good), counts of reports, residual_rms, exact_miss and noise_std."""
        return self._traced(self._data[DIAGNOSTICS])

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        *,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **named: Any,
    ) -> Self:
        """Slices by label, as in xarray."""
        return self._with(self._data.sel(self._slices({**(indexers or {}), **named}), method, tolerance, drop))

    def isel(self, indexers: Mapping[Any, Any] | None = None, *, drop: bool = False, **named: Any) -> Self:
        """Slices by position, as in xarray."""
        return self._with(self._data.isel(self._slices({**(indexers or {}), **named}), drop))

    def compute(self, **options: Any) -> Self:
        """The same with every slice fitted and in memory: 8·(degree+1)² bytes each. Options go to dask."""
        return self._with(self._data.compute(**options))

    def persist(self, **options: Any) -> Self:
        """Like `compute`, but on a cluster the results stay with the workers."""
        return self._with(self._data.persist(**options))

    def to_grid(
        self,
        resolution: float = 1.0,
        *,
        region: Region | None = None,
        like: xr.Dataset | xr.DataArray | None = None,
        covariates: Covariates | None = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
    ) -> xr.Dataset:
        """The field at the centres of grid cells, lazily, in float32 if the observations were.

        Parameters
        ----------
        resolution, region
            Cell size in degrees, and (west, east, south, north) if not the globe. Across the date line,
            as for (170, -170, ...), longitudes run on past 180.
        like
            A grid of your own instead, whose coordinates the result keeps.
        covariates
            For each covariate a number, an array of the grid's shape, or a gridded DataArray, which is
            interpolated. Elevation defaults to the bundled orography.
        uncertainty
            Add `<name>_std`, the standard error of the field, which leaves out the station noise.
        max_distance_km
            Blank the cells farther than this from every station used in the slice.
        """
        grid = self._evaluate(_grid(resolution, region, like), covariates, uncertainty, max_distance_km)
        if self._data["observed"].dtype == np.float32:
            grid = grid.assign(
                {name: (v.dims, v.data.astype(np.float32), v.attrs) for name, v in grid.data_vars.items()}
            )
        return traced(grid, self._sources + source_files(like, covariates))

    def at(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        covariates: Covariates | None = None,
        uncertainty: bool = False,
        max_distance_km: float | None = None,
    ) -> xr.Dataset:
        """The field at points, along a dimension `point`, in float64. The options are those of `to_grid`."""
        field = self._evaluate(point_target(lat, lon), covariates, uncertainty, max_distance_km)
        field = field if self._data["coefficients"].chunks else field.compute()
        return traced(field, self._sources + source_files(lat, lon, covariates))

    def global_mean(self, *, covariates: Covariates | None = None) -> xr.DataArray:
        """The area mean: exact for a polynomial, and by quadrature with covariates or a transform."""
        if self._is_polynomial:
            warn_unused(["covariates"] * (covariates is not None), "the fit has none")
            mean = self._data["coefficients"].isel(coefficient=0) * Y00
        else:
            sines, weights = np.polynomial.legendre.leggauss(max(540, self.degree + 1))
            rings = self.zonal_mean(lat=np.degrees(np.arcsin(sines)), covariates=covariates)
            mean = (rings * xr.DataArray(weights / 2, dims="lat")).sum("lat", skipna=False)
        return self._named(mean, self.name, self._model.field_attrs | {"cell_methods": "area: mean"})

    def zonal_mean(
        self, resolution: float = 1.0, *, lat: ArrayLike | None = None, covariates: Covariates | None = None
    ) -> xr.DataArray:
        """The mean around each parallel, every `resolution` degrees or at `lat`. Exact as for `global_mean`."""
        warn_unused(["resolution"] * (lat is not None and resolution != 1.0), "lat= gives the parallels")
        lat = grid_target(resolution, None).lat if lat is None else positions(lat, np.zeros(np.shape(lat)))[0]
        count = max(1080, 2 * self.degree + 1)
        target = like_target(xr.Dataset(coords={"lat": lat, "lon": (np.arange(count) + 0.5) * 360 / count - 180}))
        if self._is_polynomial:
            warn_unused(["covariates"] * (covariates is not None), "the fit has none")
            table = xr.DataArray(next(legendre(target.lat, self.degree, 0)), dims=("coefficient", "lat"))
            mean = xr.dot(
                self._data["coefficients"].isel(coefficient=zonal_columns(self.degree)), table, dim="coefficient"
            )
        else:
            mean = self._evaluate(target, covariates, False, None)[self.name].mean("lon", skipna=False)
        mean = mean.assign_coords(
            lat=("lat", target.lat, {k: v for k, v in target.coords["lat"].attrs.items() if k != "bounds"})
        )
        attrs = self._model.field_attrs
        return self._named(mean, self.name, attrs | {"long_name": f"zonal mean of {attrs['long_name']}"})

    def spectrum(self) -> xr.DataArray:
        """Variance by degree. It sums to the field's area-weighted variance, so degree 0 has none."""
        self._require_polynomial("spectrum")
        power = evaluation.over_slices(
            variance_by_degree, self._data, [self._data["coefficients"].variable], {"degree": self.degree + 1}
        )
        coords = {
            **self._data["status"].coords,
            "degree": ("degree", np.arange(self.degree + 1), {"long_name": "spherical harmonic degree"}),
        }
        attrs = {
            "long_name": f"variance of {self._model.field_attrs['long_name']} by degree",
            **derived_units(self._model.attrs, power=2),
        }
        return self._named(xr.DataArray(power, coords), f"{self.name}_variance", attrs)

    def laplacian(self) -> Self:
        """∇² of the field, per square metre on an Earth of radius 6,371 km, named `<name>_laplacian`."""
        self._require_polynomial("Laplacian")
        ell = degrees_and_orders(self.degree)[0]
        attrs = {
            "long_name": f"Laplacian of {self._model.field_attrs['long_name']}",
            **derived_units(self._model.attrs, per="m-2"),
        }
        coefficients = self._data["coefficients"].data * (-ell * (ell + 1) / (1000 * EARTH_RADIUS_KM) ** 2)
        return self._derive(coefficients, "Laplacian", name=f"{self.name}_laplacian", attrs=attrs)

    def gradient(
        self,
        resolution: float = 1.0,
        *,
        region: Region | None = None,
        like: xr.Dataset | xr.DataArray | None = None,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
    ) -> xr.Dataset:
        """`<name>_eastward` and `<name>_northward`, per metre, on a grid as for `to_grid` or at points.

        At a pole, east and north are those of the meridian given.
        """
        self._require_polynomial("gradient")
        if (lat is None) != (lon is None):
            raise GeosphError("Give both lat and lon for the gradient at points, or neither for a grid.")
        of_grid = {"resolution": resolution != 1.0, "region": region is not None, "like": like is not None}
        warn_unused([name for name in of_grid if of_grid[name] and lat is not None], "lat= and lon= give the points")
        target = _grid(resolution, region, like) if lat is None or lon is None else point_target(lat, lon)
        variables = {}
        for way, part in zip(
            ("eastward", "northward"), evaluation.gradient_components(self._data, target), strict=True
        ):
            part.attrs = {
                "long_name": f"{way} gradient of {self._model.field_attrs['long_name']}",
                **derived_units(self._model.attrs, per="m-1"),
            }
            variables[f"{self.name}_{way}"] = part
        return traced(self._dataset(variables, target), self._sources + source_files(like, lat, lon))

    def truncate(self, degree: int) -> Self:
        """The field without its degrees above `degree`. It no longer matches the exact stations."""
        self._require_polynomial("truncation")
        if check_degree(degree) > self.degree:
            raise GeosphError(
                f"The field has degree {self.degree}, so it cannot be truncated to {degree}. Refit at that degree."
            )
        return self._derive(self._data["coefficients"].data[..., : (degree + 1) ** 2], f"truncated to degree {degree}")

    def fix_covariates(self, **values: float) -> Self:
        """The polynomial field with each covariate held at one value: `elevation=0` reduces to sea level."""
        names = self._model.covariates
        if set(values) != set(names) or not names:
            raise GeosphError(
                f"Give one number for each of the fit's covariates, which are: {listing(names) or 'none'}."
            )
        field, slopes = self._data["coefficients"].data, self._data["slopes"].data
        shift = sum(float(values[name]) * slopes[..., i, :] for i, name in enumerate(names))
        count = slopes.shape[-1]
        field = np.concatenate([field[..., :count] + shift, field[..., count:]], axis=-1)
        return self._derive(field, ", ".join(f"{name} fixed at {values[name]:g}" for name in names), covariates=())

    def to_pyshtools(self) -> Any:
        """One slice as `pyshtools.SHCoeffs`, with normalization "ortho" and csphase 1."""
        self._require_polynomial("export to pyshtools")
        if self._data["status"].size != 1:
            raise GeosphError(
                f"pyshtools takes one slice, and there are {dict(self.sizes)}. Select one with sel or isel."
            )
        pyshtools = import_extra("pyshtools", "pyshtools", "to_pyshtools")
        ell, m = degrees_and_orders(self.degree)
        table = np.zeros((2, self.degree + 1, self.degree + 1))
        table[(m < 0).astype(int), ell, np.abs(m)] = self._data["coefficients"].values.ravel()
        return pyshtools.SHCoeffs.from_array(
            table, normalization="ortho", csphase=1, name=self.name, units=self._model.attrs.get("units")
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole fit to NetCDF, atomically, for `load_reconstruction`."""
        with Batch() as batch:
            self._save_in(batch, path)

    def write_rejected(self, path: str | PathLike[str]) -> None:
        """Write the rejected reports as CSV: slice, station, position, observed, fitted and residual."""
        with Batch() as batch:
            RejectionTable(self.stations).write_in(batch, path)

    def __repr__(self) -> str:
        return describe(self._data, self._model)

    @property
    def _is_polynomial(self) -> bool:
        return not (self._model.covariates or self._model.transform)

    def _require_polynomial(self, what: str) -> None:
        if names := self._model.covariates:
            example = ", ".join(f"{name}=0" for name in names)
            raise GeosphError(
                f"With the covariates {listing(names)} the field is no polynomial, so it has no exact {what}. Hold "
                f"them fixed first, as in fix_covariates({example})."
            )
        if self._model.transform:
            raise GeosphError(
                f"With transform={self._model.transform!r} the field is no polynomial, so it has no exact {what}. Fit "
                "without the transform, or work from to_grid."
            )

    def _with(self, data: xr.Dataset) -> Self:
        return type(self)(data, self._model, self._sources)

    def _slices(self, indexers: dict[Any, Any]) -> dict[Any, Any]:
        if unknown := [dim for dim in indexers if dim not in slice_dims(self._data)]:
            raise GeosphError(
                f"A Reconstruction is selected along its slices ({listing(self.sizes) or 'it has none left'}), "
                f"not along {listing(unknown)}. For places use at() or to_grid(); for stations, .stations.sel()."
            )
        return indexers

    def _derive(self, coefficients: Any, step: str, **changes: Any) -> Self:
        old = self._data["coefficients"]
        covariates = [name for name in self._data if str(name).startswith("covariate_")]
        data = self._data.drop_vars(["coefficients", "slopes", *covariates], errors="ignore")
        model = replace(self._model, derived=(*self._model.derived, step), **changes)
        return type(self)(data.assign(coefficients=(old.dims, coefficients, old.attrs)), model, self._sources)

    def _evaluate(
        self, target: Target, covariates: Covariates | None, uncertainty: bool, reach: float | None
    ) -> xr.Dataset:
        units = {name: self._data[f"covariate_{i}"].attrs.get("units") for i, name in enumerate(self._model.covariates)}
        values = covariates_at(target, units, covariates, self._data["status"])
        variables = evaluation.field_variables(self._data, self._model, target, values, uncertainty)
        field = self._dataset(variables, target)
        if reach is not None:
            near = evaluation.within_reach(self._data, target, reach).data
            field = field.assign({name: v.copy(data=np.where(near, v.data, np.nan)) for name, v in variables.items()})
            field.attrs["geosph_max_distance_km"] = float(reach)
        return field

    def _dataset(self, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
        if clash := set(target.dims) & set(self.sizes):
            raise GeosphError(f"The positions in like= vary along {listing(clash)}. Select one grid from it.")
        coords = {name: coord.variable for name, coord in self._data["status"].coords.items()}
        return xr.Dataset(variables, coords | target.coords, self._model.provenance(self.degree))

    def _named(self, array: xr.DataArray, name: str, attrs: Mapping[str, Any]) -> xr.DataArray:
        array = array.rename(name)
        array.attrs, array.encoding = dict(attrs), {"sources": self._sources}
        return array

    def _traced(self, dataset: xr.Dataset) -> xr.Dataset:
        """Marked with the input files, so that no writer overwrites one."""
        return traced(dataset, self._sources)

    def _save_in(self, batch: Batch, path: str | PathLike[str]) -> None:
        batch.netcdf(self._traced(storage.encode(self._data, self._model)), path, as_cf=False)


def _grid(resolution: float, region: Region | None, like: xr.Dataset | xr.DataArray | None) -> Target:
    if like is not None and (region is not None or resolution != 1.0):
        raise GeosphError("like= sets the whole grid, so it cannot be combined with a resolution or a region.")
    return grid_target(resolution, region) if like is None else like_target(like)


def load_reconstruction(path: str | PathLike[str]) -> Reconstruction:
    """Open a fit written by `Reconstruction.save`. A large one stays on disk until it is used."""
    return Reconstruction(*storage.read(path))
