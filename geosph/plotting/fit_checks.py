"""Pictures for judging a fit."""

from typing import Any

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from geosph.conventions.extents import station_box
from geosph.core.sphere import EARTH_RADIUS_KM, Array, chord_to_angle, unit_vectors
from geosph.errors import GeosphError
from geosph.output.writing import Batch
from geosph.plotting import layers
from geosph.plotting.colours import choose_scale
from geosph.plotting.frames import Frame, RegionOption, frame_for
from geosph.plotting.marks import Marks
from geosph.plotting.scene import Scene
from geosph.plotting.text import literal, slice_title, with_units
from geosph.reconstruction.products.calibration import coverage_of_slice
from geosph.reconstruction.products.harmonics import power_by_degree
from geosph.reconstruction.reconstruction import Reconstruction


def _one_slice(stations: xr.Dataset) -> xr.Dataset:
    sizes = {dim: size for dim, size in stations.sizes.items() if dim != "station"}
    if max(sizes.values(), default=1) > 1:
        raise GeosphError(
            f"A residual map shows one slice, and the fit has {sizes}. Select one with sel or isel (--select)."
        )
    return stations.squeeze(list(sizes)).compute()


def _draw_residuals(ax: GeoAxes, stations: xr.Dataset, size: float = 1.0, **colours: Any) -> None:
    marks = Marks.of(stations, "residual")
    kept = np.abs(stations["residual"].values[~stations["rejected"].values])
    if (
        not {"vmin", "vmax", "levels"} & {key for key, value in colours.items() if value is not None}
        and np.isfinite(kept).any()
    ):
        colours["vmax"] = float(np.nanquantile(kept, 0.98)) or None
    scale = choose_scale(stations["residual"], stations["residual"].values, **colours)
    layers.add_legend(ax, layers.draw_stations(ax, marks, scale, 1.6 * size))
    scale.add_bar([ax])


def plot_residuals(
    fitted: Reconstruction,
    *,
    ax: GeoAxes | None = None,
    projection: str | ccrs.Projection = "auto",
    region: RegionOption = "auto",
    title: str | None = None,
    **colours: Any,
) -> GeoAxes:
    """Map the reports less the fitted field, at the stations of one slice.

    Parameters
    ----------
    fitted : Reconstruction
        With one slice.
    ax : GeoAxes, optional
        Cartopy axes to draw on.
    projection : str or Projection
        As for `plot_map`.
    region : tuple or str
        (west, east, south, north) or "global". By default, the area that the stations cover.
    title : str, optional
        In place of the title that is made from the data.
    **colours
        `cmap`, `vmin`, `vmax` and the like, as for `plot_map`.

    Returns
    -------
    GeoAxes
        Those that were drawn on.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> ax = geosph.plot_residuals(fitted, vmin=-20, vmax=20)
    """
    stations = _one_slice(fitted.stations)
    marks = Marks.of(stations, "observed")
    frame, ax = frame_for(ax, projection, region, station_box(marks.lat, marks.lon))
    frame.apply(ax)
    _draw_residuals(ax, stations, **colours)
    layers.set_title(
        ax, ", ".join(filter(None, [f"Residuals of {fitted.name}", slice_title(stations)])) if title is None else title
    )
    return ax


def plot_diagnostics(fitted: Reconstruction, *, title: str | None = None, scores: xr.Dataset | None = None) -> Figure:
    """Draw one sheet for judging a fit: the network, the residuals, how often the intervals hold, and the spectrum.

    Parameters
    ----------
    fitted : Reconstruction
        A series is shown by its fullest slice, and by its counts over time.
    title : str, optional
        In place of the title that is made from the data.
    scores : Dataset, optional
        From `cross_validate`, for the panel on the intervals. By default that leaves out each report of the fullest
        slice in turn, and a fit with a time scale has no such panel.

    Returns
    -------
    Figure
        The sheet.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> geosph.plot_diagnostics(fitted).savefig("diagnostics.png")
    """
    with Batch() as batch:
        counts = batch.collect(fitted.diagnostics)
    fullest = np.unravel_index(
        np.argmax(counts["n_used"].values * (counts["status"].values == 0)), counts["n_used"].shape
    )
    one = fitted.isel(dict(zip(counts["n_used"].dims, fullest, strict=True))).compute()
    stations = _one_slice(one.stations)
    marks = Marks.of(stations, "observed")
    if not np.isfinite(stations["residual"]).any():
        raise GeosphError("No slice could be fitted, so there is nothing to show. See diagnostics['status'].")
    frame = Frame.choose("auto", station_box(marks.lat, marks.lon))
    figure = plt.figure(figsize=(12, 7.5), layout="constrained")
    top, bottom = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=[1.2, 1])))
    coverage, residuals = top.subplots(1, 2, subplot_kw={"projection": frame.crs})
    for ax in (coverage, residuals):
        frame.apply(ax, labels=False)
    _draw_coverage(coverage, marks, frame)
    _draw_residuals(residuals, stations, size=0.6)
    layers.set_title(residuals, "Residuals")

    series = counts["n_used"].size > 1
    by_fifth = coverage_of_slice(one._field.fit) if scores is None else scores["coverage_by_fifth"].values
    panels = list(bottom.subplots(1, 2 + series + (by_fifth is not None)))
    if series:
        _draw_counts(panels.pop(0), counts)
    _draw_histogram(panels[0], stations)
    if by_fifth is not None:
        _draw_intervals(panels[1], by_fifth)
    _draw_spectrum(panels[-1], one)
    heading = title or ", ".join(filter(None, [f"{fitted.name} at degree {fitted.degree}", slice_title(stations)]))
    figure.suptitle(heading, **literal(heading))
    return figure


def _draw_coverage(ax: GeoAxes, marks: Marks, frame: Frame) -> None:
    west, east, south, north = frame.box or (-180, 180, -90, 90)
    lat = np.linspace(south, north, 181)
    lon = np.linspace(west, east, 360, endpoint=frame.box is not None)
    tree = KDTree(unit_vectors(marks.lat[~marks.rejected], marks.lon[~marks.rejected]))
    distance = chord_to_angle(tree.query(unit_vectors(*np.meshgrid(lat, lon, indexing="ij")))[0]) * EARTH_RADIUS_KM
    attrs = {"long_name": "distance to the nearest station", "units": "km"}
    field = xr.DataArray(distance, {"lat": lat, "lon": lon}, attrs=attrs)
    scale = choose_scale(field, distance, cmap="YlOrBr", vmin=0)
    layers.draw_fill(ax, layers.Pixels.of(ax, 600).sample(Scene(field), field), scale)
    scale.add_bar([ax])
    layers.set_title(ax, f"Coverage: {len(marks.lat):,} reports")


def _draw_counts(ax: Any, counts: xr.Dataset) -> None:
    dim = counts["n_used"].dims[0]
    along = counts[dim].values if counts[dim].dtype.kind in "Mif" else np.arange(counts.sizes[dim])
    for name, label in (("n_used", "used"), ("n_exact", "exact"), ("n_rejected", "rejected")):
        ax.plot(along, counts[name].values.reshape(len(along), -1).mean(axis=1), label=label)
    if along.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_yscale("symlog", linthresh=10)
    ax.set(title="Reports in each slice", ylim=(0, 2 * ax.get_ylim()[1]))
    ax.legend(frameon=False, fontsize=8)


def _draw_histogram(ax: Any, stations: xr.Dataset) -> None:
    residual = stations["residual"].values[~(stations["rejected"].values | stations["exact"].values)]
    ax.hist(residual[np.isfinite(residual)], bins=60, log=np.isfinite(residual).any(), color="0.45")
    label = with_units("observed minus fitted", stations["residual"].attrs)
    ax.set_xlabel(label, **literal(label))
    ax.set(title="Residuals of the reports used", ylabel="reports")


def _draw_intervals(ax: Any, by_fifth: Array) -> None:
    ax.axhline(95, color="0.6", linewidth=1, linestyle="--")
    ax.plot(100 * by_fifth, "o-", color="0.15", clip_on=False)
    ax.set_xticks(range(len(by_fifth)), ["calmest", "", "", "", "roughest"])
    lowest = np.nanmin([80, *(100 * by_fifth - 2)])
    ax.set(title="Inside the 95% interval", xlabel="fifth of the places", ylabel="% of withheld reports")
    ax.set(xlim=(-0.4, 4.4), ylim=(lowest, 100))


def _draw_spectrum(ax: Any, one: Reconstruction) -> None:
    """Of the polynomial itself, which exists with covariates and transforms too."""
    field = one._field
    power = power_by_degree(field).lazy(field.slices.variable).values.ravel()[1:]
    transform = field.link.transform
    ax.plot(np.arange(1, len(power) + 1), power, color="0.15", linewidth=1)
    if (power > 0).any():
        ax.set(xscale="log", yscale="log")
    notes = [f"after the {transform} transform"] * bool(transform) + ["covariates at 0"] * bool(field.covariates)
    label = with_units("variance", {} if transform else field.quantity.difference_attr(power=2)).replace("2)", "²)")
    ax.set_ylabel(label, **literal(label))
    ax.set(title=", ".join(["Spectrum", *notes]), xlabel="degree")
