"""Transforms that keep a fitted field from going negative."""

from typing import Any, Literal

import numpy as np

Transform = Literal["sqrt", "log"] | None
TRANSFORMS = ("sqrt", "log")


def forward(values: Any, transform: Transform) -> Any:
    return values if transform is None else np.sqrt(values) if transform == "sqrt" else np.log(values)


def inverse(values: Any, transform: Transform) -> Any:
    return values if transform is None else np.maximum(values, 0) ** 2 if transform == "sqrt" else np.exp(values)


def outside_domain(values: Any, transform: Transform) -> Any:
    return values < 0 if transform == "sqrt" else values <= 0


def inverse_spread(values: Any, deviation: Any, transform: Transform) -> Any:
    """Half the width of the interval values ± deviation, in the data's own units."""
    if transform is None:
        return deviation
    centre = np.maximum(values, 0) if transform == "sqrt" else values
    return (inverse(centre + deviation, transform) - inverse(centre - deviation, transform)) / 2
