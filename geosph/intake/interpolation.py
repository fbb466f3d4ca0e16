"""Values of a gridded field at other places."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from geosph.core.sphere import Array


def eastward_order(lon: Array) -> tuple[Array, Array, bool]:
    """Distinct longitudes ascending from their widest gap on, their indices, and whether they go round the globe."""
    around, index = np.unique(lon % 360, return_index=True)
    gaps = np.diff(around, append=around[0] + 360)
    start = gaps.argmax() + 1
    closed = len(gaps) > 2 and gaps.max() < 1.5 * np.median(gaps)
    return np.r_[around[start:], around[:start] + 360], np.roll(index, -start), bool(closed)


def bilinear(field: Array, lat: Array, lon: Array, wanted_lat: Array, wanted_lon: Array) -> tuple[Array, Array]:
    """(..., lat, lon) at points, and which of them the cells cover. A global grid closes at ±180° and the poles."""
    around, columns, closed = eastward_order(lon)
    rows = np.argsort(lat)
    lat, cells = lat[rows], np.moveaxis(field[..., rows, :][..., columns], (-2, -1), (0, 1)).astype(float)
    lat_margin, lon_margin = (0.501 * np.diff(axis).max(initial=0) for axis in (lat, around))
    if closed:
        if -90 < lat[0] <= -90 + 2 * lat_margin:
            lat, cells = (
                np.r_[-90, lat],
                np.concatenate([np.broadcast_to(cells[:1].mean(axis=1, keepdims=True), cells[:1].shape), cells]),
            )
        if 90 > lat[-1] >= 90 - 2 * lat_margin:
            lat, cells = (
                np.r_[lat, 90],
                np.concatenate([cells, np.broadcast_to(cells[-1:].mean(axis=1, keepdims=True), cells[:1].shape)]),
            )
        around, cells, lon_margin = (np.r_[around, around[0] + 360], np.concatenate([cells, cells[:, :1]], axis=1), 0)

    wanted = np.c_[wanted_lat, (wanted_lon - around[0] + lon_margin) % 360 + around[0] - lon_margin]
    clipped = np.clip(wanted, [lat[0], around[0]], [lat[-1], around[-1]])
    covered = (np.abs(clipped - wanted) <= [lat_margin, lon_margin + 1e-9]).all(axis=1)
    # Weighting by validity keeps a blank cell from blanking its neighbours too.
    valid = np.isfinite(cells)
    both = RegularGridInterpolator((lat, around), np.stack([np.where(valid, cells, 0), valid], axis=-1))(clipped)
    values = np.where(both[..., 1] >= 0.5, both[..., 0], np.nan) / np.maximum(both[..., 1], 0.5)
    return np.moveaxis(values, 0, -1), covered
