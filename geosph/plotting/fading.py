"""Where a field is a guess: where its error nears its own spread."""

import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.patches import Patch

from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.plotting.layers import Pixels
from geosph.plotting.scene import Scene

# The error, in spreads, at which a map starts to fade and at which it has faded: a quarter and two thirds of the
# variance are then unexplained.
_FADES_FROM = 0.5
_FADED_AT = 0.8
# Spread is measured within the size of a weather system. That the poles are cold is known without any reports.
_SYNOPTIC_KM = 3000.0
_SAMPLED_PIXELS = 1200
VEIL_GREY = 0.88
VEIL_OPACITY = 0.85


def _spread(values: Array, errors: Array, lat: Array, lon: Array) -> float:
    """Of the true field: that of the estimate, and the error, which is what the estimate lacks. Parts come first."""
    known = np.flatnonzero(np.isfinite(values + errors).all(axis=0))
    if not len(known):
        return np.nan
    chosen = np.random.default_rng(0).permutation(known)[:_SAMPLED_PIXELS]
    points = unit_vectors(lat[chosen], lon[chosen])
    is_near = points @ points.T > np.cos(_SYNOPTIC_KM / EARTH_RADIUS_KM)
    differences = (values[:, chosen, None] - values[:, None, chosen])[:, is_near]
    return float(np.sqrt(np.mean(differences**2) / 2 + np.mean(errors[:, chosen] ** 2)))


def sampled(known: xr.Dataset, name: str, pixels: Pixels) -> Array:
    """(part, pixel) of `field` or `error`."""
    scene = Scene(known[name].isel(_part=0))
    return np.array([scene.sample(part, pixels.lat, pixels.lon) for part in known[name].transpose("_part", ...)])


def doubt(ax: GeoAxes, scene: Scene, layer: str, pixels: Pixels) -> Array:
    """For each pixel, from 0 where that layer of the scene is known to 1 where it is a guess."""
    known = scene.known.get(layer)
    if known is None or not scene.fades:
        return np.zeros(pixels.off_globe.shape)
    whole = Pixels.of(ax, 60)
    seen = ~whole.off_globe.ravel()
    values = sampled(known, "field", whole)[:, seen]
    spread = _spread(values, sampled(known, "error", whole)[:, seen], whole.lat[seen], whole.lon[seen])
    error = np.sqrt(np.mean(sampled(known, "error", pixels) ** 2, axis=0))
    relative = np.nan_to_num(error / spread) if spread > 0 else np.zeros_like(error)
    return np.clip((relative - _FADES_FROM) / (_FADED_AT - _FADES_FROM), 0, 1).reshape(pixels.off_globe.shape)


def is_guess(doubts: Array) -> Array:
    """More than half faded. Lines are dashed there, and there are no winds, highs or lows."""
    return doubts > 0.5


def draw_veil(ax: GeoAxes, doubts: Array) -> list[Patch]:
    """Grey, since white may stand for zero. Returns the entry that it adds to the legend."""
    if not doubts.any():
        return []
    veil = np.full((*doubts.shape, 4), VEIL_GREY)
    veil[..., 3] = VEIL_OPACITY * doubts
    extent = (*ax.get_xlim(), *ax.get_ylim())
    ax.imshow(veil, aspect=ax.get_aspect(), origin="lower", extent=extent, transform=ax.projection, zorder=1)
    return [Patch(facecolor=str(VEIL_GREY), edgecolor="0.6", linewidth=0.5, label="faded: uncertain")]
