"""Pictures against time: area means with their error band, and one station's reports."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import PERIOD, Clock, same_seasons
from geosph.conventions.time_axis import is_time
from geosph.core.sphere import Array
from geosph.errors import GeosphError, suggestion
from geosph.plotting.layers import REJECTED, set_title
from geosph.plotting.staging import main_variable
from geosph.plotting.text import label_of, literal, slice_title
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.reconstruction import Reconstruction

_MOST_LEGEND = 10


def _along_time(data: xr.Dataset, what: str) -> tuple[xr.Dataset, Any, Array]:
    """In time order, with its dimension and what stands for it on an axis. Other calendars go by their years."""
    if (dim := time_dim(data)) is None or data.sizes[dim] < 2:
        raise GeosphError(f"{what} needs several times, and these data have {dict(data.sizes) or 'one value'}.")
    data = data.sortby(dim) if dim in data.coords else data
    axis = data[dim]
    return data, dim, Clock.of(axis).years if axis.dtype == object and is_time(axis.variable) else axis.values


def finish(ax: Axes, x: Array, label: str, title: str | None, *, legend: bool = True) -> Axes:
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_ylabel(label, **literal(label))
    ax.margins(x=0.01)
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if legend and 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND:
        for text in ax.legend(frameon=False, fontsize=8, ncols=5, loc="upper center", bbox_to_anchor=(0.5, -0.1)).texts:
            text.set(**literal(text.get_text()))
    set_title(ax, title or "")
    return ax


def _new_axes() -> Axes:
    return plt.subplots(figsize=(9, 4.2), layout="constrained")[1]


def plot_series(
    means: xr.Dataset | xr.DataArray | pd.DataFrame, *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """Draw area means against time, each in its 95% band if it has an error.

    Parameters
    ----------
    means : Dataset, DataArray or DataFrame
        From `area_mean`. Each region or member gets a line. The table from `ranking` gives the season of its latest
        period in every year, with that period marked and its rank.
    ax : Axes, optional
        Matplotlib axes to draw on.
    title : str, optional
        In place of the title that is made from the data.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> ax = geosph.plot_series(fitted.area_mean(region=(-60, -20, 20, 55), uncertainty=True))
    """
    if isinstance(means, pd.DataFrame):
        return _plot_ranking(means, ax or _new_axes(), title)
    data = means.to_dataset(name=means.name or "value") if isinstance(means, xr.DataArray) else means
    if not isinstance(data, xr.Dataset) or {"lat", "lon"} <= set(data.dims):
        raise GeosphError("plot_series draws values against time. Pass it a fit's area_mean(uncertainty=True).")
    name = main_variable(data)
    data, dim, x = _along_time(data.compute(), "A plot of a series")
    ax = ax or _new_axes()
    others = [other for other in data[name].dims if other != dim]
    last = tuple(data.sizes[other] - 1 for other in others)
    for index in np.ndindex(*(data.sizes[other] for other in others)):
        one = data.isel(dict(zip(others, index, strict=True)))
        label = ", ".join(
            str(one[other].values) if other == "region" else f"{other} {one[other].values}" for other in others
        )
        look: dict[str, Any] = {"color": "C0", "alpha": 0.4} if "member" in others else {"label": label}
        (line,) = ax.plot(x, one[name].values, linewidth=1, **look)
        if f"{name}_std" in one:
            half = 1.96 * one[f"{name}_std"].values
            band = "95% interval" if index == last else ""
            ax.fill_between(x, one[name] - half, one[name] + half, color=line.get_color(), alpha=0.25, lw=0, label=band)
    quantity = Quantity.of(data[name])
    if quantity.kind is Kind.DIFFERENCE:
        ax.axhline(0, color="0.4", linewidth=0.6)
    return finish(ax, x, label_of(quantity), title)


def _ordinal(number: int) -> str:
    return f"{number}{'th' if number % 100 // 10 == 1 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def _plot_ranking(table: pd.DataFrame, ax: Axes, title: str | None) -> Axes:
    if not {"rank", "out_of", "chance_of_record"} <= set(table) or table.index.nlevels > 1:
        raise GeosphError("plot_series draws the ranking of one series. Select one, as with table.xs(name, level=...).")
    name = str(table.columns[0])
    data = table.sort_index().to_xarray()
    dim = table.index.name
    data[name].attrs = {key: table.attrs[key] for key in ("long_name", "standard_name", "units") if key in table.attrs}
    data[dim].attrs[PERIOD] = table.attrs.get(PERIOD, "")
    seasons = same_seasons(data[dim])
    data = data.isel({dim: seasons == seasons[-1]})
    plot_series(data[[name, *[f"{name}_std"] * bool(data[f"{name}_std"].count())]], ax=ax, title=title)

    latest = data.isel({dim: -1})
    rank = int(latest["rank"])
    place = f"{_ordinal(rank)} " * (rank > 1) + table.attrs.get("first", "highest")
    words = f"{slice_title(latest)}: {place} of {int(latest['out_of'])}"
    if np.isfinite(chance := float(latest["chance_of_record"])):
        percent = "under 1%" if chance < 0.005 else "over 99%" if chance > 0.995 else f"{chance:.0%}"
        words += f"\nchance of the record: {percent}"
    point = _along_time(data, "A plot of a ranking")[2][-1], float(latest[name])
    ax.plot(*point, "o", color="C3", markersize=7, zorder=4, clip_on=False)
    ax.axhline(point[1], color="C3", linewidth=0.6, linestyle=":")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.22 * (high - low))
    ax.text(0.99, 0.97, words, color="C3", ha="right", va="top", transform=ax.transAxes, **literal(words))
    return ax


def one_station(fitted: Reconstruction, stations: xr.Dataset, station: str) -> tuple[xr.Dataset, Array]:
    """Its columns of the fit's table along time alone, and what stands for those times on an axis."""
    if str(station) not in stations.indexes["station"]:
        raise GeosphError(f"There is no station {station!r}.{suggestion(station, stations.indexes['station'])}")
    one, dim, x = _along_time(stations.sel(station=str(station)).compute(), "A plot of a station")
    if one["observed"].squeeze().dims != (dim,):
        raise GeosphError(f"The fit has the slices {dict(fitted.sizes)}. Select all but time, with sel or isel.")
    return one.squeeze(), x


def plot_station(fitted: Reconstruction, station: str, *, ax: Axes | None = None, title: str | None = None) -> Axes:
    """Draw one station's reports against time, with the filled and the rejected ones marked.

    Parameters
    ----------
    fitted : Reconstruction
        A series. The line is the station's normal if the fit has a history, and otherwise the field there.
    station : str
        The station's id.
    ax : Axes, optional
        Matplotlib axes to draw on.
    title : str, optional
        In place of the title that is made from the data.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> ax = geosph.plot_station(fitted, ships["station"].values[0])
    """
    one, x = one_station(fitted, fitted.stations, station)
    ax = ax or _new_axes()
    observed = one["observed"].values
    rejected = one["rejected"].values
    kept = np.isfinite(observed) & ~rejected
    size = float(np.clip(3000 / len(x), 2, 16))
    curve = "normal" if "normal" in one else "fitted"
    ax.plot(x, one[curve].values, color="0.55", linewidth=0.9, label=curve)
    ax.scatter(x[kept], observed[kept], size, "C0", linewidths=0, label="report", zorder=3)
    ax.scatter(
        x[~kept],
        one["filled"].values[~kept],
        size,
        facecolors="white",
        edgecolors="C1",
        linewidths=0.8,
        label="filled",
        zorder=3,
    )
    ax.scatter(x[rejected], observed[rejected], label="rejected", zorder=4, **REJECTED).set_sizes([70])
    label = label_of(fitted._field.quantity)
    return finish(ax, x, label, f"Station {station}" if title is None else title)
