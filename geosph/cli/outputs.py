"""What `fit`, `grid` and `extend` write, all from one pass over the slices."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.cli.arguments import each_fit, probability
from geosph.cli.options import Keywords
from geosph.conventions.sources import source_files
from geosph.errors import GeosphError, warn_unused
from geosph.output.contours import VECTOR_ENDINGS, contours_in
from geosph.output.destinations import check_destination
from geosph.output.journal import fingerprint, store_to_resume
from geosph.output.rasters import geotiff_in
from geosph.output.rejections import RejectionTable
from geosph.output.streaming import Progress
from geosph.output.tables import csv_in, frame_in
from geosph.output.writing import Batch
from geosph.reconstruction.places.features import FeatureTable, is_polygon_file
from geosph.reconstruction.places.targets import check_region
from geosph.reconstruction.several import path_for
from geosph.reconstruction.wind import Wind

# Of several variables, these are written once for each.
_OF_ONE = ("map_path", "area_map", "series", "ranking", "rejected", "break_list", "adjusted")
_OF_AREAS = ("mask", "region", "covariate_file", "uncertainty", "label", "area_weights")
_OF_CONTOURS = ("interval", "filled")
# What these options make has no standard error.
NO_ERRORS = {"members", "quantity", "above", "below", "percentiles", "spi"}


@dataclass
class Outputs:
    """`options` are all others that the result depends on. Paths are checked at once, before any long work."""

    inputs: list[str]
    options: Keywords
    deriving: Keywords
    gridding: Keywords
    output: Path | None = None
    map_path: Path | None = None
    area_mean: Path | None = None
    area_map: Path | None = None
    series: Path | None = None
    save: Path | None = None
    rejected: Path | None = None
    break_list: Path | None = None
    adjusted: Path | None = None
    ranking: Path | None = None
    lowest: bool = False
    resume: bool = False
    written: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        named = [self.gridding.get("like"), self.gridding.get("covariate_file"), *self.gridding.get("mask", ())]
        named += [*map(self.deriving.get, ("reference", "above", "below")), self.gridding.get("area_weights")]
        self.inputs = list(dict.fromkeys([*self.inputs, *source_files(*named)]))
        for path in self.paths:
            check_destination(path, self.inputs, folder=path.suffix == ".zarr")
        if self.resume and not (self.output and self.output.suffix == ".zarr"):
            raise GeosphError("--resume goes on with a Zarr store. Give an --output that ends in .zarr.")
        if self.resume and self.output:
            store_to_resume(self.output.expanduser().resolve(), self._run)
        warn_unused(["lowest"] * (self.lowest and not self.ranking), "there is no --ranking")
        if self.output and self.output.suffix.lower() not in VECTOR_ENDINGS:
            warn_unused(self.gridding.keys() & _OF_CONTOURS, "the --output is no GeoJSON or GeoPackage")
        if not (self.output or self.map_path):
            unused = [name for name in self.gridding if name not in _OF_AREAS or not self._has_means]
            warn_unused(unused, "without --output or --map no grid is made")
        elif not self._has_means:
            warn_unused(self.gridding.keys() & {"label", "area_weights"}, "no area means are made")

    @property
    def _has_means(self) -> bool:
        return bool(self.area_mean or self.area_map or self.series or self.ranking)

    @property
    def paths(self) -> list[Path]:
        of_fields = (self.output, self.map_path, self.area_mean, self.area_map, self.series, self.ranking)
        return list(filter(None, (*of_fields, self.save, self.rejected, self.break_list, self.adjusted)))

    @cached_property
    def _run(self) -> dict[str, str]:
        return fingerprint(self.options | self.deriving | self.gridding, self.inputs)

    def write(self, fitted: Any, shown: Any, report: Progress) -> dict[str, xr.Dataset]:
        """`shown` is what was derived from the fit. Returns the diagnostics of each of its variables."""
        diagnostics = {}
        with Batch(self.inputs, report) as batch:
            if self.save:  # first, and so moved into place last
                fitted._save_in(batch, self.save)
            grid = self._grid(shown) if self.output else None
            if self.output and grid is not None:
                self._store(batch, grid, self.output)
            means = self._means(batch, shown) if self.area_mean or self.area_map or self.series else None
            self.written = list(filter(None, (self.output, self.area_mean, self.save)))
            for (name, one), one_shown in zip(each_fit(fitted).items(), each_fit(shown).values(), strict=True):
                diagnostics[name] = batch.collect(one.diagnostics, f"diagnostics {name}".strip())
                paths = {key: path_for(path, name) if name else path for key in _OF_ONE if (path := getattr(self, key))}
                self.written += paths.values()
                self._of_one(batch, paths, one, one_shown, None if name else grid)
                if means is not None:
                    self._pictures_of_means(batch, paths, means, name)
        return diagnostics

    def _of_one(self, batch: Batch, paths: dict[str, Path], fitted: Any, shown: Any, grid: xr.Dataset | None) -> None:
        if "rejected" in paths:
            RejectionTable(fitted.stations).write_in(batch, paths["rejected"])
        if paths.keys() & {"break_list", "adjusted"}:
            _breaks(batch, paths, fitted)
        if "map_path" in paths:
            self._map(batch, shown, grid, paths["map_path"])
        if "ranking" not in paths:
            return
        if isinstance(shown, Wind):
            raise GeosphError("--ranking needs a scalar. Take one of the wind with --quantity.")
        table = shown.ranking(**self._area, lowest=self.lowest)
        frame_in(batch, table.reset_index(), paths["ranking"])
        if "series" in paths:
            from geosph.cli.pictures import series_in

            series_in(batch, paths["series"], table)

    def _pictures_of_means(self, batch: Batch, paths: dict[str, Path], means: xr.Dataset, name: str) -> None:
        if name:
            means = means[[key for key in means.data_vars if key in (name, f"{name}_std", f"{name}_spi")]]
        if "series" in paths and "ranking" not in paths:
            from geosph.cli.pictures import series_in

            series_in(batch, paths["series"], means)
        if "area_map" in paths:
            from geosph.cli.pictures import regions_in

            regions_in(batch, paths["area_map"], means, self._area["mask"])

    def _grid_options(self, shown: Any) -> Keywords:
        options = {"covariates" if name == "covariate_file" else name: own for name, own in self.gridding.items()}
        options = {name: own for name, own in options.items() if name not in ("label", "area_weights", *_OF_CONTOURS)}
        if options.pop("report_uncertainty", False):
            options["uncertainty"] = "report"
        if len(masks := options.pop("mask", ())) > 1:
            raise GeosphError("A grid takes one --mask. Write the area means of several in a run of their own.")
        refused = ["statistic"] * isinstance(shown, Wind)
        refused += ["uncertainty", "statistic"] * bool(self.deriving.keys() & {"above", "below"})
        if given := [name for name in refused if name in options]:
            raise GeosphError(
                f"A {'wind' if isinstance(shown, Wind) else 'probability'} takes no {given[0]}. Leave it out."
            )
        return options | ({"mask": masks[0]} if masks else {})

    def _grid(self, shown: Any, **more: Any) -> xr.Dataset:
        grid: xr.Dataset = probability(shown, self.deriving).to_grid(**self._grid_options(shown) | more)
        return grid

    def _store(self, batch: Batch, grid: xr.Dataset, path: Path) -> None:
        if path.suffix == ".zarr":
            batch.zarr(grid, path, run=self._run, resume=self.resume)
        elif path.suffix.lower() in (".tif", ".tiff"):
            geotiff_in(batch, grid, path)
        elif path.suffix.lower() in VECTOR_ENDINGS:
            contours_in(batch, grid, path, **{key: self.gridding[key] for key in _OF_CONTOURS if key in self.gridding})
        else:
            batch.netcdf(grid, path)

    def _map(self, batch: Batch, shown: Any, grid: xr.Dataset | None, path: Path) -> None:
        """Of the grid that was asked for. Left to the defaults, a regional network gets a finer one."""
        from geosph.cli.pictures import map_in
        from geosph.plotting.grids import known_grid, map_grid

        plain = not shown._field.steps
        first = _first_full_slice(shown.stations["observed"]) if plain else dict.fromkeys(shown.sizes, 0)
        first = {dim: index for dim, index in first.items() if dim in shown.sizes}
        errors = {"uncertainty": True} if "trend" in self.deriving and not self.deriving.keys() & NO_ERRORS else {}
        box = shown._network_box()
        options = self._grid_options(shown) | errors
        asked = self.gridding.get("region", "auto")
        area = box if asked == "auto" or "crs" in options else check_region(asked)
        if box and not options.keys() & {"resolution", "like", "crs"}:
            region: Any = options.pop("region", "auto")
            box = box if region == "auto" else check_region(region)
            grid = map_grid(probability(shown.isel(first), self.deriving), box, **options)
        else:
            box = None
            grid = (self._grid(shown, **errors) if grid is None or errors else grid).isel(first)
        marked = plain and not self.deriving
        known = known_grid(shown.isel(first), area, options.get("covariates"))
        map_in(batch, path, grid, known, shown.isel(first).stations if marked else None, box)

    @cached_property
    def _area(self) -> Keywords:
        """The arguments of an area mean."""
        if self.deriving.keys() & {"above", "below"}:
            raise GeosphError("An area mean is of the field, and not of its chances. Leave out --above or --below.")
        masks = {Path(mask).stem: mask for mask in self.gridding.get("mask", ())}
        region = self.gridding.get("region")
        if "crs" in self.gridding and region not in (None, "auto"):
            raise GeosphError("With --crs, --region is not in degrees, as an area mean needs. Give the area as --mask.")
        mask: Any = masks if len(masks) > 1 else next(iter(masks.values()), None)
        if "label" in self.gridding or self.area_map:
            if not is_polygon_file(mask):
                raise GeosphError(
                    "--label and --area-map need one --mask that is a shapefile, a GeoPackage or GeoJSON."
                )
            mask = FeatureTable.of(mask)
            mask = mask.labelled_by(self.gridding["label"]) if "label" in self.gridding else mask
        weights = self.gridding.get("area_weights")
        return {"mask": mask, "weights": weights, "region": region, "covariates": self.gridding.get("covariate_file")}

    def _means(self, batch: Batch, shown: Any) -> xr.Dataset:
        """They are filled in when the batch ends."""
        means = shown.area_mean(**self._area, uncertainty=not self.deriving.keys() & NO_ERRORS)
        return csv_in(batch, means, self.area_mean) if self.area_mean else batch.collect(means, "means")


def _breaks(batch: Batch, paths: dict[str, Path], fitted: Any) -> None:
    if fitted._field.fit.breaks is None:
        raise GeosphError("--break-list and --adjusted need a fit that was made with --history and --breaks.")
    if "break_list" in paths:
        frame_in(batch, fitted.breaks, paths["break_list"])
    if path := paths.get("adjusted"):
        reports = fitted.stations[["observed", "adjusted", "rejected", "tested"]]
        if path.suffix.lower() == ".csv":
            csv_in(batch, reports, path)
        else:
            batch.netcdf(reports, path)


def _first_full_slice(observed: xr.DataArray) -> dict[Any, Any]:
    """Among the early slices, the first with at least half as many reports as any."""
    counts = observed.isel(dict.fromkeys(observed.dims[:-1], slice(100))).count("station").values
    first = np.unravel_index(np.argmax(2 * counts >= counts.max()), counts.shape)
    return dict(zip(observed.dims[:-1], first, strict=True))
