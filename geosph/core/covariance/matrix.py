"""K among some stations, held for many products."""

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import covariances
from geosph.core.sphere import Array

_STRIP = 256


class KernelMatrix:
    """Its lower triangle is kept, in strips of rows and without the patterns: about 4·N² bytes."""

    def __init__(self, kernel: Kernel, features: Features) -> None:
        self._patterns = features.patterns
        inputs = features.inputs
        runs = [slice(start, start + _STRIP) for start in range(0, len(features), _STRIP)]
        self._strips = [(run, covariances(kernel.tables, inputs[run], inputs[: run.stop])) for run in runs]

    def times(self, rows: Array) -> Array:
        """Of (slice, station)."""
        product = rows @ self._patterns @ self._patterns.T
        for run, strip in self._strips:
            product[:, run] += rows[:, : run.stop] @ strip.T
            product[:, : run.start] += rows[:, run] @ strip[:, : run.start]
        return product
