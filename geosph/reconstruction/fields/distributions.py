"""The distribution of a report at each place of a query, from the terms of a fit and its link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from geosph.caching import cached_property
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.showers import any_wet, chance_of_more, has_showers
from geosph.reconstruction.fields.totals import variance_share
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.term import Query
from geosph.reconstruction.terms.variance import Variance


@dataclass(frozen=True)
class Distribution(ABC):
    """Its methods are those of a `Field`."""

    fit: Fit
    query: Query

    @cached_property
    def expected(self) -> Formula:
        """The sum of the terms that are known before a slice's own reports are seen."""
        return Formula.of(sum(term.values(self.query.of_all()) for term in self.fit.terms if term.is_prior))

    @abstractmethod
    def values(self, request: Request) -> Formula: ...

    @abstractmethod
    def variance(self) -> Variance: ...

    @abstractmethod
    def report_variance(self) -> Formula: ...

    @abstractmethod
    def mean_variance(self, weights: Formula) -> Variance: ...

    @abstractmethod
    def chance_above(self, threshold: Any) -> Formula: ...


class Transformed(Distribution):
    """link(report) is normal, about the sum of the terms."""

    def values(self, request: Request) -> Formula:
        link = self.fit.link
        statistic = request.statistic
        latent = self.expected if request.part == "normal" else self._latent
        if statistic == "latent":
            return latent
        if request.part == "normal" and link.transform and request.years is None:  # the mean of many years
            return link.mean(latent, sum(term.climate_variance(self.query) for term in self.fit.terms))
        if isinstance(statistic, float):
            return link.median(latent + ndtri(statistic) * self._of_report(self.query) ** 0.5)
        if statistic != "mean" or request.part == "normal" or not link.transform:
            return link.median(latent)
        variance = self._of_report(self.query.of_all())
        if link.transform == "sqrt":
            variance = variance * variance_share(self.fit.reports, latent)
        return link.mean(latent, variance)

    def variance(self) -> Variance:
        variance = self._of_field(self.query)
        if not self.fit.link.transform:
            return variance
        return variance.with_total(self.fit.link.spread(self._latent, np.sqrt(variance.total)) ** 2)

    def report_variance(self) -> Formula:
        variance = self._of_report(self.query)
        if not self.fit.link.transform:
            return variance
        return Formula.of(self.fit.link.spread(self._latent, np.sqrt(variance)) ** 2)

    def mean_variance(self, weights: Formula) -> Variance:
        if self.fit.link.transform:
            weights = (weights * self.fit.link.slope(self._latent)).where(weights != 0, 0)
        return sum((term.mean_variance(self.query, weights) for term in self.fit.terms), Variance())

    def chance_above(self, threshold: Any) -> Formula:
        variance = self._of_report(self.query)
        if not has_showers(self.fit):
            return self.fit.link.chance_above(threshold, self._latent, variance)
        usual = None if self.fit.history is None else self.expected
        return chance_of_more(self.fit, threshold, self._latent, variance, usual)

    @cached_property
    def _latent(self) -> Formula:
        """Only through a linear link can a part of the sum be left out."""
        query = self.query if self.fit.link.is_linear else self.query.of_all()
        total: Any = sum(term.values(query) for term in self.fit.terms)
        return total * any_wet(self.fit)

    def _of_field(self, query: Query) -> Variance:
        return sum((term.variance(query) for term in self.fit.terms), Variance())

    def _of_report(self, query: Query) -> Formula:
        """The variance of a typical station's report about the latent value."""
        return self._of_field(query).total + sum(term.noise_variance(query) for term in self.fit.terms)
