"""From what is fitted back to the data's own units: through a transform, and within bounds."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr

Transform = Literal["sqrt", "log"] | None
TRANSFORMS = ("sqrt", "log")
UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Link:
    """Works on numpy, dask and xarray alike. The `latent` value is the one that is fitted."""

    transform: Transform = None
    bounds: tuple[float, float] = UNBOUNDED

    @property
    def is_linear(self) -> bool:
        return self.transform is None and self.bounds == UNBOUNDED

    @property
    def is_censored(self) -> bool:
        """Whether a report on a bound says only that the latent value lies beyond it."""
        return False

    @property
    def limits(self) -> tuple[float, float]:
        """Of what it gives back."""
        return max(self.bounds[0], 0 if self.transform else -np.inf), self.bounds[1]

    def clipped(self, values: Any) -> Any:
        return values if self.bounds == UNBOUNDED else np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])

    def forward(self, values: Any) -> Any:
        return values if self.transform is None else np.sqrt(values) if self.transform == "sqrt" else np.log(values)

    def of_background(self, values: Any) -> Any:
        """A model's rain can be a hair below zero."""
        return self.forward(np.maximum(values, 0) if self.transform == "sqrt" else values)

    def outside_domain(self, values: Any) -> Any:
        return values < 0 if self.transform == "sqrt" else values <= 0

    def median(self, latent: Any) -> Any:
        if self.transform is not None:
            latent = np.maximum(latent, 0) ** 2 if self.transform == "sqrt" else np.exp(latent)
        return self.clipped(latent)

    def mean(self, latent: Any, variance: Any) -> Any:
        """Of a report whose latent value has this variance."""
        if self.transform == "sqrt":
            return self.clipped(np.maximum(latent, 0) ** 2 + variance)
        return self.median(latent if self.transform is None else latent + variance / 2)

    def spread(self, latent: Any, deviation: Any) -> Any:
        """Half the width of the interval latent ± deviation, in the data's own units."""
        if self.transform is None:
            return deviation
        centre = np.maximum(latent, 0) if self.transform == "sqrt" else latent
        return (self.median(centre + deviation) - self.median(centre - deviation)) / 2

    def slope(self, latent: Any) -> Any:
        """Of `median`, bounds aside."""
        if self.transform is None:
            return 1.0
        return 2 * np.maximum(latent, 0) if self.transform == "sqrt" else np.exp(latent)

    def chance_above(self, threshold: Any, latent: Any, variance: Any) -> Any:
        low = self.limits[0]
        level = self.forward(np.maximum(threshold, max(low, 1e-300 if self.transform else low)))
        chance = ndtr((latent - level - 1e-12 * abs(level) - 1e-100) / np.maximum(np.sqrt(variance), 1e-150))
        return np.maximum(chance * (threshold < self.bounds[1]), threshold < low)
