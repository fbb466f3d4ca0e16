"""From a block of slices to the window that the kriging takes."""

from dataclasses import replace

import numpy as np

from geosph.core.network import Network
from geosph.core.spacetime.window import Window
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import coarse_to_fine
from geosph.fitting.block import Block

SPARE_SITES = 24


def window_of(block: Block, times: Array, *, steady: bool, spare: Network | None = None) -> tuple[Window, Array]:
    """With the station of each site. The sites of a `steady` network are all its stations; another has `spare` ones."""
    count, components = len(block.layout.ids), 1 + block.layout.wind
    wanted = np.broadcast_to(block.sound, block.used.shape) if steady else block.used
    network, stations, site = block.sites(wanted)
    values = block.data.reshape(-1, components, count)
    site = np.where(np.isfinite(values).all(axis=1), site[:, :count], -1)
    places = len(network) // components
    if steady or spare is None:
        stand_ins = coarse_to_fine(network.keys[:places, :3])[:SPARE_SITES] if places else np.empty(0, int)
    else:
        network, stand_ins = joined(network, spare, components), places + np.arange(len(spare) // components)
    return Window(replace(network, elevation=None), site, values, times, stand_ins), stations[:places]


def joined(one: Network, other: Network, components: int) -> Network:
    """A wind's eastward sites still come first."""

    def both(name: str) -> Array:
        parts = zip(*(np.split(getattr(own, name), components) for own in (one, other)), strict=True)
        return np.concatenate([own for pair in parts for own in pair])

    return Network(
        both("lat"),
        both("lon"),
        both("weights"),
        both("covariates"),
        None,
        None if one.north is None else both("north"),
    )
