"""The warning that a label of the stations explains an offset which the fit knows nothing of."""

from dataclasses import replace

import numpy as np

from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.errors import warn
from geosph.fitting.instruments.comparing import Comparisons
from geosph.fitting.instruments.learning import lasting_offsets
from geosph.fitting.series import Series

_SAMPLED_SLICES = 6
# An offset is clear from so many standard errors on, and matters from this share of the reports' spread.
_CLEAR = 5.0
_MATTERS = 0.05


def warn_of_offsets(series: Series, method: Method) -> None:
    """From a few slices. The method may be that of a history's anomalies, which serves well enough for this."""
    if not series.labels:
        return
    if len(method.kernel.smoothing.slopes) not in (0, len(series.covariates)) or method.kernel.smoothing.height:
        method = replace(method, smoothing=replace(method.kernel.smoothing, slopes=(), height=None))
    block = series.take(series.in_time_order(spread_slices(series.count, _SAMPLED_SLICES)))
    for labels, networks in series.labels.items():
        found = Comparisons.of_block(block.with_arrays(network=networks), method, len(labels.names))
        if not found.information.any():
            continue
        lasting = lasting_offsets(found, slice(None), method.components)
        scores = abs(lasting.means) / np.sqrt(lasting.covariance.diagonal())
        worst = int(scores.argmax())
        spread = np.nanmedian(np.ma.masked_invalid(block.data).std(axis=1).filled(np.nan))
        if scores[worst] > _CLEAR and abs(lasting.means[worst]) > _MATTERS * spread:
            other = labels.names[1 + worst % (len(labels.names) - 1)]
            warn(
                f"Stations whose {labels.name!r} is {other!r} read {abs(lasting.means[worst]):.2g} "
                f"{'higher' if lasting.means[worst] > 0 else 'lower'} than their neighbours with {labels.names[0]!r}, "
                f"and the field mixes the two. Pass networks=geosph.Networks({labels.name!r}, reference=...) "
                f"(--networks {labels.name} --reference-network ...) with the one that you trust."
            )
            return
