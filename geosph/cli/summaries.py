"""What the commands print when they are done."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.network import Status
from geosph.errors import counted
from geosph.labels import value_label
from geosph.reconstruction.products.describing import resolving
from geosph.reconstruction.sliced import Sliced
from geosph.transformations import UNBOUNDED

Rows = dict[str, Any]


def of_fit(fitted: Sliced, diagnostics: xr.Dataset) -> Rows:
    units = f" {diagnostics['residual_rms'].attrs.get('units', '')}".rstrip()
    total = {name: int(diagnostics[name].sum()) for name in map(str, diagnostics) if name.startswith("n_")}
    status = diagnostics["status"].values
    failed = [
        f"{(status == s).sum():,} {s.name.lower().replace('_', ' ')}" for s in Status if s and (status == s).any()
    ]

    def also(name: str, words: str) -> str:
        return f", {total[name]:,} {words}" if total[name] else ""

    doubts = also("n_exact_missing", "missing") + also("n_exact_suspect", "suspect")
    any_fit = bool(diagnostics["residual_rms"].count())
    miss = f"; largest miss {float(diagnostics['exact_miss'].max()):.1e}{units}" if any_fit else ""
    return {
        "Fitted": f"{fitted._field.quantity.name}, {counted(status.size, 'slice')}"
        + (f" ({', '.join(failed)})" if failed else ""),
        "Degree": resolving(fitted._field),
        "Bounds": (bounds := fitted._field.link.bounds) != UNBOUNDED and "{:g} to {:g}".format(*bounds),
        "Reports": f"{total['n_used']:,} used, {total['n_rejected']:,} rejected"
        + also("n_repeated", "repeated another")
        + also("n_missing_covariate", "lacked a covariate"),
        "Offsets": (networks := fitted._field.fit.networks) is not None
        and ", ".join(f"{label}: {row.offset:.3g} ± {row.offset_std:.2g}" for label, row in networks.iterrows()),
        "Breaks": (breaks := fitted._field.fit.breaks) is not None
        and f"{len(breaks):,} found, at {counted(breaks['station'].nunique(), 'station')}",
        "Exact": total["n_exact"] + total["n_exact_missing"] and f"{total['n_exact']:,} reports matched{doubts}{miss}",
        "Residual": any_fit and f"{float(diagnostics['residual_rms'].median()):.3g}{units} RMS in the median slice",
    }


def _stations(obs: xr.Dataset) -> tuple[int, bool]:
    """How many there are, and whether any moves. In a packed table the columns are not the stations."""
    if "station_id" not in obs.coords or obs["station_id"].ndim < 2:
        return obs.sizes["station"], obs["lat"].ndim > 1
    visits = obs.reset_coords()[["station_id", "lat", "lon"]].to_dataframe()[["station_id", "lat", "lon"]]
    visits = visits[visits["station_id"] != ""].dropna().drop_duplicates()
    return visits["station_id"].nunique(), bool(visits["station_id"].duplicated().any())


def of_observations(obs: xr.Dataset, most: int | None) -> Rows:
    times = obs["time"].values if "time" in obs.dims else [None]
    count, moving = _stations(obs)
    span = (
        f", {value_label(times[0])}" + f" to {value_label(times[-1])}" * (len(times) > 1)
        if "time" in obs.coords
        else " (no time given)"
    )
    rows = {
        "Stations": f"{count:,}" + ", moving" * moving,
        "Slices": f"{len(times):,}{span}",
        **{
            str(dim).capitalize(): f"{size:,}"
            for dim, size in obs.sizes.items()
            if dim not in ("time", "station", "bnds")
        },
        **{name.capitalize(): _range(obs[name]) for name in ("lat", "lon", "elevation") if name in obs.coords},
    }
    names = sorted(obs.data_vars, key=lambda name: most is not None and len(obs) > most and obs[name].dtype.kind != "f")
    rows |= {f"  {name}": _contents(obs[name]) for name in names[:most]}
    return rows | {"  ...": most and len(names) > most and f"and {len(names) - most:,} more, which --all shows"}


def account(doubts: list[str], notes: list[str], most: int | None) -> list[str]:
    """What was understood, and then what deserves a look. That comes first if there is no room for all."""
    warnings = [f"Check: {doubt if most is None else textwrap.shorten(doubt, 400)}" for doubt in doubts[:most]]
    lines = notes[: most and max(most - len(warnings), 4)] + warnings
    hidden = len(doubts) + len(notes) - len(lines)
    return lines + [f"There are {hidden:,} more notes, which --all shows."] * bool(hidden)


def _range(variable: xr.DataArray) -> str:
    if not variable.count():
        return "no values"
    return f"{float(variable.min()):.6g} to {float(variable.max()):.6g} {variable.attrs.get('units', '(no units)')}"


def _contents(variable: xr.DataArray) -> str:
    if variable.dtype == bool:
        return f"{int(variable.sum()):,} marked"
    if variable.dtype.kind not in "iuf":
        return "text"
    count = int(variable.count())
    return (
        f"{counted(count, 'value')}, {1 - count / variable.size:.0%} gaps, {_range(variable)}" if count else "no values"
    )


def of_scores(scores: xr.Dataset) -> Rows:
    def shown(name: str) -> str:
        return f"{scores[name].item():.4g} {scores[name].attrs.get('units', '')}".rstrip()

    slices = int(np.prod(scores["error"].shape[:-1]))
    rows = {
        "Method": f"{scores.attrs['method']}, degree {scores.attrs['degree']}",
        "Scored": f"{counted(int(scores['count']), 'report')} in {counted(slices, 'slice')}; "
        f"{int(scores['n_rejected']):,} rejected and left out",
        "Bias": shown("bias"),
        "MAE": shown("mae"),
        "RMSE": shown("rmse"),
        "Coverage": f"{scores['coverage'].item():.1%} inside the 95% interval",
        "By fifths": f"{', '.join(f'{share:.0%}' for share in scores['coverage_by_fifth'].values)}, from calm to rough",
    }
    for label in scores.indexes.get("network", ()):
        one = scores.sel(network=label)
        rmse = f"{one['rmse_by_network'].item():.4g} {one['rmse'].attrs.get('units', '')}".rstrip()
        rows[f"  {label}"] = f"RMSE {rmse}, coverage {one['coverage_by_network'].item():.1%}"
    if "exact_cost" in scores:
        rows["Exact set"] = (
            f"changes the RMSE by {scores['exact_cost'].item():+.1%}, from {shown('rmse_without_exact')} with none"
        )
    return rows
