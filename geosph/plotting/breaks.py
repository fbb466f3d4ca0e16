"""One station against its neighbours, before and after its breaks were removed."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from geosph.plotting.curves import finish, one_station
from geosph.plotting.layers import set_title
from geosph.reconstruction.reconstruction import Reconstruction

# The running mean takes this share of the record.
_SMOOTHING = 1 / 40
_HALO = [withStroke(linewidth=3, foreground="white")]


def plot_breaks(fitted: Reconstruction, station: str, *, title: str | None = None) -> Figure:
    """Draw a station's reports less what its neighbours give: as reported, with its breaks, and as adjusted.

    Parameters
    ----------
    fitted : Reconstruction
        From `fit(..., history=True, breaks=True)`, with time as its only slice dimension.
    station : str
        The station's id.
    title : str, optional
        In place of the station's id.

    Returns
    -------
    Figure
        Two panels on one scale. Under a transform, the differences are those of the transformed values.

    Examples
    --------
    >>> import geosph, numpy as np, xarray as xr
    >>> rng, time = np.random.default_rng(0), xr.date_range("2001", periods=120, freq="MS")
    >>> tas = rng.normal(size=(120, 1)) + rng.normal(0, 0.2, (120, 12))
    >>> tas[60:, 0] += 1
    >>> places = {"lat": ("station", rng.uniform(47, 49, 12)), "lon": ("station", rng.uniform(7, 10, 12))}
    >>> obs = xr.Dataset({"tas": (("time", "station"), tas)}, {"time": time, "station": list("ABCDEFGHIJKL"), **places})
    >>> len(geosph.plot_breaks(geosph.fit(obs, "tas", history=True, breaks=True), "A").axes)
    2
    """
    breaks = fitted.breaks
    fit = fitted._field.fit
    one, x = one_station(fitted, fitted.stations.assign(after=fit.reports["leave_one_out_residual"]), station)
    after = one["after"].values
    with np.errstate(invalid="ignore"):
        before = after + fit.link.forward(one["observed"].values) - fit.link.forward(one["adjusted"].values)
    times = one[one["after"].dims[0]].values
    own = breaks[
        (breaks["station"].astype(str) == str(station)) & (breaks["time"] > times[0]) & (breaks["time"] <= times[-1])
    ]
    starts = np.searchsorted(times, own["time"].to_numpy())

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained")
    window = max(3, round(_SMOOTHING * len(x)))
    for ax, values in ((top, before), (bottom, after)):
        ax.axhline(0, color="0.4", linewidth=0.6)
        ax.scatter(x, values, float(np.clip(3000 / len(x), 1, 12)), "0.65", linewidths=0, label="report")
        running = pd.Series(values).rolling(window, center=True, min_periods=window // 2 + 1).mean()
        ax.plot(x, running, color="C0", linewidth=1.2, label=f"mean of {window} slices")
    for i, (start, size) in enumerate(zip(starts, own["size"], strict=True)):
        top.axvline(x[start], color="C3", linewidth=1)
        bottom.axvline(x[start], color="C3", linewidth=1, linestyle=":", label="break" * (not i))
        text = f" ×{size:.2f}" if breaks.attrs["kind"] == "factor" else f" {size:+.2g}".replace("-", "−")
        top.text(
            x[start],
            0.97 - 0.08 * (i % 2),
            text,
            transform=top.get_xaxis_transform(),
            color="C3",
            va="top",
            size=8,
            path_effects=_HALO,
        )

    quantity = fit.quantity
    units = "latent" * fit.link.is_censored or fit.link.transform or quantity.difference_attr().get("units")
    label = "less neighbours" + f" ({units})" * bool(units)
    finish(top, x, label, None, legend=False)
    finish(bottom, x, label, "Adjusted" if one["tested"] else "Not tested, for want of neighbours or of years")
    set_title(top, f"Station {station}, {quantity.long_name}, as reported" if title is None else title)
    return figure
