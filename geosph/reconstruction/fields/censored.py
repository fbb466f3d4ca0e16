"""The one distribution from which all results of a censored variable come.

    z = latent_for(background + normals + steps) + scale × surface + noise

Only the surface is latent. The other terms are in the reports' units, and give the z whose reports have their mean. The
noise is the rain between the gauges and not only their error, so it belongs to the field's error and to each member.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from geosph.caching import cached_property
from geosph.censoring import CensoredLink
from geosph.reconstruction.fields.distributions import Distribution
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Formula, pointwise
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.grain import Grain
from geosph.reconstruction.terms.persistence import Mixture
from geosph.reconstruction.terms.surface import away_from_exact
from geosph.reconstruction.terms.term import Term
from geosph.reconstruction.terms.variance import Variance


def censored_draws(fit: Fit, count: int, seed: tuple[int, ...], mixture: Mixture) -> tuple[Term, ...]:
    """The terms of members. Those in the reports' units stay as they are, and the grain holds their draws."""
    drawn = [term.drawn(count, seed, mixture) for term in fit.terms]
    (surface,) = (term for term in drawn if term.fitted_to)
    grain = Grain.of(fit.method, count, seed, mixture, tuple(term for term in drawn if term is not surface))
    return *(term for term in fit.terms if not term.fitted_to), surface, grain


class Censored(Distribution):
    def values(self, request: Request) -> Formula:
        link = self._link
        if request.part == "normal":
            return self.expected if request.statistic == "latent" else link.clipped(self.expected)
        if grain := next((term for term in self.fit.terms if isinstance(term, Grain)), None):
            return pointwise(link.median, self._drawn(grain), self._factor)
        if request.statistic == "median":
            return pointwise(link.median, self._latent, self._factor)
        if isinstance(request.statistic, float):
            latent = self._latent + ndtri(request.statistic) * self._latent_variance**0.5
            return pointwise(link.median, latent, self._factor)
        return pointwise(link.mean, self._latent, self._latent_variance, self._factor)

    def variance(self) -> Variance:
        """The noise is taken to persist as the field's error does."""
        of_field = self._surface.variance(self.query)
        if self._others:
            of_others = sum((term.variance(self.query) for term in self._others), Variance())
            of_field = of_field + of_others.scaled(self._slope)
        if self.query.changes_only:
            lasting = self._of_others - sum(term.variance(self.query).total for term in self._others)
            kept = self._latent_variance - lasting * self._slope**2
            return of_field.with_total(self._gain**2 * np.maximum(kept, 0))
        return of_field.with_total(self.report_variance())

    def report_variance(self) -> Formula:
        return self._deviation**2

    def mean_variance(self, weights: Formula) -> Variance:
        weights = (weights * self._gain).where(weights != 0, 0)
        variance = self._surface.mean_variance(self.query, weights)
        for term in self._others:
            variance = variance + term.mean_variance(self.query, (weights * self._slope).where(weights != 0, 0))
        return variance

    def chance_above(self, threshold: Any) -> Formula:
        return pointwise(self._link.chance_above, threshold, self._latent, self._latent_variance, self._factor)

    @property
    def _link(self) -> CensoredLink:
        assert isinstance(self.fit.link, CensoredLink)
        return self.fit.link

    @cached_property
    def _surface(self) -> Term:
        return next(term for term in self.fit.terms if term.fitted_to)

    @cached_property
    def _others(self) -> list[Term]:
        return [term for term in self.fit.terms if not (term.fitted_to or term.adds_nothing or isinstance(term, Grain))]

    @cached_property
    def _latent(self) -> Formula:
        surface = self._surface.values(self.query.of_all())
        if not self._others:
            return surface
        deviation: Any = Formula.of(self.fit.reports["departure_std"].variable)
        if self.fit.history is not None:
            deviation = deviation * self._surface.climate_variance(self.query) ** 0.5
        return pointwise(self._link.latent_for, self.expected, deviation) + surface

    @cached_property
    def _noise_of_others(self) -> Any:
        return sum(term.noise_variance(self.query.of_all()) for term in self._others)

    @cached_property
    def _of_others(self) -> Any:
        """The variance of a station's departure from them that is their fault, in the reports' units."""
        return sum(term.variance(self.query.of_all()).total for term in self._others) + self._noise_of_others

    @cached_property
    def _slope(self) -> Any:
        """From an error of those terms to one of z."""
        if not isinstance(self._of_others, Formula):
            return 0
        return pointwise(self._link.latent_slope, self.expected, self._of_others**0.5)

    @cached_property
    def _latent_variance(self) -> Formula:
        query = self.query.of_all()
        of_surface = self._surface.variance(query).total + self._surface.noise_variance(query)
        return of_surface + self._of_others * self._slope**2

    @cached_property
    def _deviation(self) -> Formula:
        return pointwise(self._link.deviation, self._latent, self._latent_variance, self._factor)

    @cached_property
    def _gain(self) -> Formula:
        """From an error of z to one of the report."""
        return self._deviation / np.maximum(self._latent_variance, 1e-300) ** 0.5

    @cached_property
    def _factor(self) -> Formula:
        """The slice's own, but for the very place of an exact station."""
        factor = Formula.of(self.fit.reports["total_factor"].variable)
        return 1 + (factor - 1) * away_from_exact(self._surface, self.query)

    def _drawn(self, grain: Grain) -> Formula:
        query = self.query.of_all()
        noise = self._surface.noise_variance(query) + self._noise_of_others * self._slope**2
        latent = self._latent + noise**0.5 * grain.at(query)
        if not self._others:
            return latent
        return latent + self._slope * (sum(term.values(query) for term in grain.drawn_terms) - self.expected)
