"""What a member of a censored variable has at scales that the stations cannot see, where it counts as their noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from geosph.core.copies import TWIN_SHARE
from geosph.core.solvers.draws import wave_values
from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.synthesis import mixed_numbers
from geosph.reconstruction.terms.term import Query, Term

_WAVES = 256
# Their lengths, as shares of the stations' spacing. Waves that are longer than twice that are the surface's own.
_LONGEST = 2.0
_SHORTEST = 0.25


@dataclass(frozen=True, eq=False)
class Grain(Term, kind="grain"):
    """A sum of short plane waves, whose variance is 1 at every place. The other fields give each member's amplitudes.

    `drawn_terms` are those of the fit that are in the reports' units, with their draws.
    """

    vectors: xr.Variable
    seed: tuple[int, ...]
    draws: dict[str, xr.Variable]
    drawn_terms: tuple[Term, ...]

    @classmethod
    def of(
        cls, method: Method, count: int, seed: tuple[int, ...], mixture: Mixture, drawn_terms: tuple[Term, ...]
    ) -> "Grain":
        if method.twin_km:
            spacing = method.twin_km / TWIN_SHARE / EARTH_RADIUS_KM
        else:
            spacing = np.pi / max(method.degree, 1)
        directions = np.random.default_rng(0).normal(size=(_WAVES, 3))
        lengths = spacing * np.geomspace(_SHORTEST, _LONGEST, _WAVES)
        vectors = directions * (2 * np.pi / lengths / np.linalg.norm(directions, axis=1))[:, None]
        draws = {
            "numbers": mixture.numbers,
            "weights": mixture.weights,
            "stream": mixture.streams,
            "member": xr.Variable("member", np.arange(count)),
        }
        return cls(xr.Variable(("grain_wave", "xyz"), vectors), (*seed, 3), draws, drawn_terms)

    def values(self, query: Query) -> int:
        """Its size is that of the noise, which it does not know."""
        return 0

    def at(self, query: Query) -> Formula:
        work = partial(_at_places, query.target, self.vectors.values, self.seed)
        return by_slices(work, query.slices, self.draws, query.target.sizes)


def _at_places(target: Target, vectors: Array, seed: tuple[int, ...], arrays: Arrays) -> Array:
    amplitudes, _ = mixed_numbers(seed, arrays, (2 * len(vectors), 0))
    return wave_values(vectors, amplitudes / np.sqrt(len(vectors)), target.points)
