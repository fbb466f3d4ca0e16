"""A scalar's kernel or a wind's, as the Smoothing has it."""

from functools import lru_cache

from geosph.core.covariance.expansion import Expansion
from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.prior import Smoothing
from geosph.core.covariance.wind import WindExpansion, WindKernel
from geosph.core.network import Network


@lru_cache(maxsize=8)
def kernel_for(smoothing: Smoothing, degree: int) -> Kernel:
    """Tasks in one process share their tables."""
    return (WindKernel if smoothing.divergent else Kernel)(smoothing, degree)


def expansion_for(kernel: Kernel, network: Network, *, repeated: bool = False) -> Expansion:
    return (WindExpansion if isinstance(kernel, WindKernel) else Expansion)(kernel, network, repeated=repeated)
