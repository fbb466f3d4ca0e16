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
    stations = len(block.layout.ids)
    components = block.layout.components
    wanted = np.broadcast_to(block.sound, block.used.shape) if steady else block.counted
    network, columns, site = block.distinct_sites(wanted)
    values = block.data.reshape(-1, components, stations)
    site = np.where(np.isfinite(values).all(axis=1), site[:, :stations], -1)
    places = len(network) // components
    if spare is not None and not steady:
        network = network.joined(spare)
        stand_ins = np.arange(places, len(network) // components)
    elif places:
        stand_ins = coarse_to_fine(network.sites.points[:places])[:SPARE_SITES]
    else:
        stand_ins = np.empty(0, int)
    return Window(replace(network, elevation=None), site, values, times, stand_ins), columns[:places]
