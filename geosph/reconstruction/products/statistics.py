"""Which statistic of a report's distribution a field can give."""

import numpy as np

from geosph.errors import GeosphError, warn
from geosph.reconstruction.fields.derived import Members
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.places.requests import Statistic

_BY_MEMBERS = "Draw members with sample(), and take theirs."


def checked_statistic(field: Field, statistic: Statistic) -> Statistic:
    is_quantile = isinstance(statistic, float | np.floating) and 0 < statistic < 1
    if not (is_quantile or (isinstance(statistic, str) and statistic in ("auto", "median", "mean"))):
        raise GeosphError(
            f"statistic must be 'median' or 'mean', 'auto', or a quantile between 0 and 1, not {statistic!r}."
        )
    step = next((step for step in field.steps if not step.keeps_quantiles), None)
    if is_quantile and step:
        raise GeosphError(
            f"Quantiles are known for the fitted field, not after this: {step.description}. {_BY_MEMBERS}"
        )
    if statistic == "median" and field.link.is_censored and step and not isinstance(step, Members):
        warn(f"The median is not known after this: {step.description}. So this is the mean. {_BY_MEMBERS}")
        return "mean"
    return float(statistic) if is_quantile else statistic
