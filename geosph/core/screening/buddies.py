"""The buddy check: reports that confirm one another are weather, however far they lie from the smooth field.

A storm's departures fall off from its centre. Those of stations that share a fault, such as a code for a missing value
or a wrong datum, are all alike, and so they confirm nothing. Nor is a report the flank of a storm whose centre
nothing confirms.
"""

import numpy as np

from geosph.core.sphere import Array

_BUDDIES = 8
_FEWEST_WITNESSES = 2
# A witness departs the same way: by this share as much, and by this many standard deviations.
_SHARE = 0.25
_SIGNIFICANT = 2.5
# Departures are alike if they differ by less than this share, or by less than this many standard deviations.
_ALIKE_SHARE = 0.15
_ALIKE_DEVIATIONS = 3.0
# A station at less than this share of the buddies' distance is the same place, and often the same instrument.
_SAME_PLACE = 0.05


def confirmed(suspects: Array, near: Array, points: Array, residuals: Array, scores: Array) -> Array:
    """For each suspect, whose nearest stations are `near`.

    `residuals` are all stations' against those that are no suspects, and `scores` are the same standardised.
    """
    buddies = near[:, 1 : 1 + _BUDDIES]
    size = np.abs(residuals[suspects, None])
    distance = np.linalg.norm(points[buddies] - points[suspects, None], axis=-1)
    departures = residuals[buddies] * np.sign(residuals[suspects, None])
    witness = (departures > _SHARE * size) & (np.abs(scores[buddies]) > _SIGNIFICANT)
    witness &= distance > _SAME_PLACE * distance[:, -1:]
    of_suspects, of_buddies = (
        np.abs(residuals[i]) / np.maximum(np.abs(scores[i]), 1e-300) for i in (suspects[:, None], buddies)
    )
    deviation = np.hypot(of_suspects, of_buddies)  # of the difference
    differs = np.abs(departures - size) > np.maximum(_ALIKE_SHARE * size, _ALIKE_DEVIATIONS * deviation)

    def agree(witness: Array) -> Array:
        return (witness.sum(axis=1) >= _FEWEST_WITNESSES) & (witness & differs).any(axis=1)

    is_false_centre = np.isin(buddies, suspects[~agree(witness)]) & (departures > size)
    return agree(witness & ~is_false_centre)
