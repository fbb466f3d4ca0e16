"""Where reports are taken, and of what. A site is a station, or one component of its wind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from geosph.caching import cached_property
from geosph.core.sphere import Array, unit_vectors

# Farther than any two points of the unit sphere lie apart.
_BETWEEN_COMPONENTS = 10.0


@dataclass(frozen=True)
class Sites(ABC):
    """`component` numbers what each site reports. Those of one component come together, each in the same order."""

    lat: Array
    lon: Array
    component: Array

    components: ClassVar[int]

    @classmethod
    def at(cls, lat: Array, lon: Array) -> Self:
        """Every component at each of these places."""
        component = np.repeat(np.arange(cls.components), len(lat))
        return cls(np.tile(lat, cls.components), np.tile(lon, cls.components), component)

    @classmethod
    def numbers(cls, stations: Array, count: int) -> Array:
        """The sites of some among `count` stations."""
        return (stations + count * np.arange(cls.components)[:, None]).ravel()

    def __len__(self) -> int:
        return len(self.lat)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.lat[which], self.lon[which], self.component[which])

    @cached_property
    def points(self) -> Array:
        return unit_vectors(self.lat, self.lon)

    @property
    @abstractmethod
    def keys(self) -> Array:
        """Points that are close together only for sites that are near each other and report the same component."""

    @property
    def stations(self) -> Array:
        """The number of each site's station."""
        return np.tile(np.arange(len(self) // self.components), self.components)

    @property
    def partners(self) -> Array:
        """For each site, that of its station's other component; or itself, if there is none."""
        return np.roll(np.arange(len(self)), len(self) // self.components)


class ScalarSites(Sites):
    """One site for each station."""

    components = 1

    @property
    def keys(self) -> Array:
        return self.points


class VectorSites(Sites):
    """Two sites for each station: all eastward ones, and then the northward ones."""

    components = 2

    @cached_property
    def keys(self) -> Array:
        return np.c_[self.points, _BETWEEN_COMPONENTS * self.component]
