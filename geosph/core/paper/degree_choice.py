"""The degree of the unsmoothed fit: from known functions as in the paper, or from the data."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import isqrt

import numpy as np
from scipy.spatial import KDTree

from geosph.core.harmonics.basis import Y00, harmonic_rows
from geosph.core.harmonics.synthesis import evaluate
from geosph.core.network import Network
from geosph.core.nodes import Nodes, antipodal_completion, fibonacci_nodes
from geosph.core.paper.antipodal import antipodal_points
from geosph.core.paper.operator import Operator
from geosph.core.solvers.unpenalised import SWINGING
from geosph.core.sphere import Array, unit_vectors
from geosph.errors import GeosphError, GeosphWarning

Function = Callable[[Array, Array, Array], Array]

_STAGES = (10, 20, 32, 48)
_STATIONS = 8000
_PROBES = 500


def validate_degree(
    functions: Sequence[Function], families: Iterable[Nodes], degrees: Iterable[int], *, probes: int = 10_000
) -> tuple[int, dict[int, float]]:
    """Choose a degree by the errors on known functions, as in Algorithm 2 of the paper.

    Parameters
    ----------
    functions : list of callable
        Each takes Cartesian x, y and z.
    families : iterable of Nodes
        Node sets. Each is completed antipodally, and gets its exact nodes from `antipodal_points`.
    degrees : iterable of int
        The candidates.
    probes : int
        The number of Fibonacci points over which the largest error is taken.

    Returns
    -------
    best : int
        The degree with the least error.
    errors : dict
        The summed uniform error of each candidate. One that is too high for a set scores infinity.

    Examples
    --------
    >>> from geosph import core
    >>> import numpy as np
    >>> core.validate_degree([lambda x, y, z: np.exp(x * z)], [core.fibonacci_nodes(60)], [2, 6], probes=500)[0]
    6
    """
    check = fibonacci_nodes(probes)

    def sample(nodes: Nodes) -> Array:
        return np.array([function(*unit_vectors(*nodes).T) for function in functions])

    def error(nodes: Nodes, degree: int) -> float:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GeosphWarning)  # the score shows what the warning would say
                exact = antipodal_points(lat=nodes.lat, lon=nodes.lon, degree=degree)
                coefficients = Operator(lat=nodes.lat, lon=nodes.lon, degree=degree, exact=exact)(sample(nodes))
        except GeosphError:
            return np.inf
        errors = np.abs(evaluate(coefficients, lat=check.lat, lon=check.lon) - truth).max(axis=1)
        return float(np.nan_to_num(errors.sum(), nan=np.inf))

    truth = sample(check)
    sets = [antipodal_completion(lat=lat, lon=lon) for lat, lon in families]
    errors = {degree: sum(error(nodes, degree) for nodes in sets) + 0.0 for degree in degrees}
    if not (functions and sets and np.isfinite(list(errors.values())).any()):
        raise GeosphError("No candidate degree can be fitted. Give functions, node sets and degrees r with (r+1)² < N.")
    return min(errors, key=errors.__getitem__), errors


def _holes(points: Array) -> list[Array]:
    """Sets of stations to withhold, each led by the station at which the error is taken.

    Every place on the sphere is some way from its nearest station. Clearing that same distance around
    the station makes it as hard to predict as the place is, so wide gaps count for their area.
    """
    tree = KDTree(points)
    distance, nearest = tree.query(unit_vectors(*fibonacci_nodes(_PROBES)))
    apart, around = tree.query(points[nearest], k=np.arange(1, 2 + min(300, len(points) // 5)))
    return [row[: max(1, (gaps < limit).sum())] for row, gaps, limit in zip(around, apart, distance, strict=True)]


def _errors_by_degree(network: Network, values: Array, lowest: int, highest: int) -> Iterator[float]:
    """The mean absolute error in the holes, for each degree from `lowest` on while the fit stays stable."""
    every = np.random.default_rng(0).permutation(len(network))[:_STATIONS]
    network = network[every]
    values = values[every] - np.median(values)
    holes = _holes(unit_vectors(network.lat, network.lon))
    root = np.sqrt(network.weights)
    extra = network.drift(network.covariates)[:, 1:] * Y00
    for top in sorted({min(max(stage, lowest), highest) for stage in _STAGES}):
        # The leading columns of one QR factorisation serve every lower degree.
        q, r = np.linalg.qr(np.c_[extra, harmonic_rows(network.lat, network.lon, top).T] * root[:, None])
        for degree in range(lowest, top + 1):
            size = extra.shape[1] + (degree + 1) ** 2
            if np.linalg.cond(r[:size, :size]) > 0.8 * SWINGING:
                return
            span = q[:, :size]
            residual = values * root - span @ (values * root @ span)
            errors = [
                np.linalg.solve((1 + 1e-12) * np.eye(len(h)) - span[h] @ span[h].T, residual[h])[0] / root[h[0]]
                for h in holes
            ]
            yield float(np.abs(errors).mean())
        lowest = top + 1


def cross_validated_degree(samples: Sequence[tuple[Network, Array]], exact: int) -> int:
    """The degree, at most 48, that best predicts withheld stations across gaps like the network's own."""
    lowest = isqrt(exact)  # the first degree with more coefficients than exact stations
    counts = [len(network) for network, _ in samples]
    samples = [sample for sample in samples if 2 * len(sample[0]) >= np.median(counts)]
    highest = min(_STAGES[-1], isqrt(int(0.7 * min(len(network) for network, _ in samples))) - 1)
    if highest <= lowest:
        return lowest
    spread = np.mean([values.std() for _, values in samples])
    best = lowest
    least = np.inf
    curves = [_errors_by_degree(network, values, lowest, highest) for network, values in samples]
    for degree, errors in enumerate(zip(*curves, strict=False), lowest):
        if (error := np.mean(errors)) < 0.98 * least:
            best = degree
            least = float(error)
        if least <= 1e-14 * spread or degree > 1.5 * best + 8:
            break
    return best
