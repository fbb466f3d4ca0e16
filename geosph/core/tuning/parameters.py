"""The numbers that the tuning moves, what is believed of them beforehand, and the Smoothing that they stand for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.isotropic import isotropic_part
from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.parts import Belief, Covariance
from geosph.core.covariance.prior import Smoothing

# The radius of a network that has stations on several continents.
_WORLDWIDE = 0.5


@dataclass(frozen=True)
class Family:
    """The penalties among which to choose, for stations `spacing` apart that lie about `radius` from their middle.

    `candidate` has every part that may be chosen, each with the variance in units of which it is tuned. The noise and
    the optional parts are measured against the field's variance at scales near the spacing, which the data pin down
    whatever κ and ν are. That keeps the search well scaled.
    """

    candidate: Smoothing
    degree: int
    spacing: float
    radius: float
    weight: float  # of a typical station

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_for(self.candidate, self.degree)

    @property
    def parts(self) -> list[Covariance]:
        return self.kernel.parts

    def beliefs(self) -> dict[str, Belief]:
        closed_form = self.candidate.closed_form
        centred = self.candidate.centred
        wind = bool(self.candidate.divergent)
        across = -np.log(self.radius)
        between = -np.log(self.spacing)
        if closed_form:
            lowest = across - 2.5
            highest = between + 1.5
        else:
            lowest = -1.0
            highest = max(5.5, np.log(self.degree))
        # What stations say of a background must die away within a few widths of their network.
        if centred:
            lowest = min(highest, max(across, 1.0))
        kappa = Belief(float(np.clip(max(1.5, across), lowest, highest)), 1.5, lowest, highest)
        # Few stations cannot show how smooth a field is, and too rough a guess costs less than too smooth a one.
        roughest = 0.6 if wind else 0.25 if closed_form else 0.1  # a rougher wind has no finite vorticity
        smoothness = Belief(np.log(1.2 if wind else 0.7), 5.0, np.log(roughest), np.log(5))
        # A small network's likelihood hardly tells a little noise from none. The tilt is that of a prior which is flat
        # in the noise's deviation, and not in its logarithm, where "none" would take up most of the room.
        noise = Belief(-1.5, 0.05, -16, 8, tilt=1.0)
        beliefs = {"kappa": kappa, "smoothness": smoothness, "noise": noise}
        if centred and self.radius > _WORLDWIDE:  # on this scale, a background errs by whole weather systems
            beliefs["smoothness"] = Belief(np.log(1.5), 2.0, np.log(roughest), np.log(8))
        if wind:
            beliefs |= {
                "divergent": Belief(-1.5, 0.3, -10, 10),
                "divergent_kappa": kappa,
                "divergent_smoothness": smoothness,
            }
        return beliefs | {
            part.name: part.belief for part in self.parts if part.is_optional or not centred or part.is_of_sample
        }

    def smoothing(self, logs: dict[str, float], digits: int = 17) -> Smoothing:
        """A part that is not in `logs` is left out. Rounding is done in units of the weights and the covariates."""

        def rounded(value: float) -> float:
            return float(f"{value:.{digits}g}")

        sizes = {name: np.exp(log) for name, log in logs.items()}
        shape = replace(self.candidate, kappa=rounded(sizes["kappa"]), nu=rounded(1 + sizes["smoothness"]))
        fine = isotropic_part(shape, self.degree).fine_variance(self.spacing)
        fine *= 1 + sizes.get("sample_spread", 0.0)
        settings: dict[str, Any] = {}
        for part in self.parts:
            part.set_in(settings, rounded(sizes.get(part.name, 0.0) * (fine if part.is_relative else 1)))
        if not any(variance for _, variance in settings.get("slopes", ())):
            settings["slopes"] = ()
        if shape.divergent:
            divergent = sizes["divergent"], sizes["divergent_kappa"], 1 + sizes["divergent_smoothness"]
            settings["divergent"] = tuple(map(rounded, divergent))
        solvable = 1e-9 * (1 + sizes.get("zonal", 0))  # for data with no noise
        return replace(shape, penalty=rounded(fine * sizes["noise"] + solvable) * self.weight, **settings)
