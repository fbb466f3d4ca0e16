"""A polynomial that is known only by its coefficients."""

from dataclasses import dataclass
from functools import partial

import xarray as xr

from geosph.core.harmonics.basis import degree_of
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.term import Query, Term


def polynomial_values(coefficients: Formula, slices: xr.Variable, target: Target) -> Formula:
    return by_slices(partial(_synthesise, target), slices, {"coefficients": coefficients}, target.sizes)


def _synthesise(target: Target, arrays: Arrays) -> Array:
    return target.synthesise(arrays["coefficients"])


@dataclass(frozen=True, eq=False)
class Polynomial(Term, kind="polynomial"):
    """Formats 1 and 2 kept nothing else of a Laplacian, a truncation or a wind's vorticity."""

    coefficients: xr.Variable

    @property
    def is_polynomial(self) -> bool:
        return True

    @property
    def degree(self) -> int:
        return degree_of(self.coefficients.data)

    def values(self, query: Query) -> Formula:
        return polynomial_values(Formula.of(self.coefficients), query.slices, query.target)

    def harmonics(self, request: Request) -> Formula:
        return Formula.of(self.coefficients)

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Term:
        raise GeosphError("Members are drawn from the fitted field, and this file holds only what was derived from it.")
