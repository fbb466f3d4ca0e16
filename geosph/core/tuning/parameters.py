"""The numbers that the tuning moves, what is believed of them beforehand, and the Smoothing that they stand for."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geosph.core.covariance import prior
from geosph.core.covariance.matern import matern
from geosph.core.covariance.prior import Smoothing
from geosph.core.sphere import Array

# The radius of a network that has stations on several continents.
_WORLDWIDE = 0.5


class Belief(NamedTuple):
    """Of a logarithm. Leaving `centre` by 1 costs `stiffness` in deviance: that decides what a network cannot see."""

    centre: float
    stiffness: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Family:
    """The penalties among which to choose, for stations `spacing` apart that lie about `radius` from their middle.

    The noise, terrain, coast and slopes are measured against the field's variance at scales near the spacing, which the
    data pin down whatever κ and ν are. That keeps the search well scaled.
    """

    degree: int
    closed_form: bool
    spacing: float
    radius: float
    weight: float  # of a typical station
    terrain: bool
    coast: bool
    centred: bool = False
    wind: bool = False
    centres: Array = field(default_factory=lambda: np.empty(0))  # of the covariates
    spreads: Array = field(default_factory=lambda: np.empty(0))

    @property
    def optional(self) -> list[str]:
        """Terms that stay only if the data call for them."""
        slopes = [f"slope_{i}" for i in range(len(self.centres))]
        return ["terrain"] * self.terrain + slopes + ["coast"] * self.coast

    def beliefs(self) -> dict[str, Belief]:
        across, between = -np.log(self.radius), -np.log(self.spacing)
        lowest, highest = (across - 2.5, between + 1.5) if self.closed_form else (-1.0, max(5.5, np.log(self.degree)))
        # What stations say of a background must die away within a few widths of their network.
        lowest = min(highest, max(across, 1.0)) if self.centred else lowest
        kappa = Belief(float(np.clip(max(1.5, across), lowest, highest)), 1.5, lowest, highest)
        # Few stations cannot show how smooth a field is, and too rough a guess costs less than too smooth a one.
        roughest = 0.6 if self.wind else 0.25 if self.closed_form else 0.1  # a rougher wind has no finite vorticity
        smoothness = Belief(np.log(1.2 if self.wind else 0.7), 5.0, np.log(roughest), np.log(5))
        beliefs = {"kappa": kappa, "smoothness": smoothness, "noise": Belief(-1.5, 0.05, -16, 8)}
        if not self.centred:
            beliefs["zonal"] = Belief(0.0 if self.wind else 1.5, 0.2, -8, 9)
        elif self.radius > _WORLDWIDE:  # on this scale, a background errs by whole weather systems
            beliefs["smoothness"] = Belief(np.log(1.5), 2.0, np.log(roughest), np.log(8))
        if self.wind:
            beliefs |= {
                "divergent": Belief(-1.5, 0.3, -10, 10),
                "divergent_kappa": kappa,
                "divergent_smoothness": smoothness,
            }
        return beliefs | {name: Belief(-1.0 if name == "terrain" else -3.0, 0.01, -12, 10) for name in self.optional}

    def _fine_variance(self, kappa: float, nu: float) -> float:
        if self.closed_form:
            return float(1 - matern(np.array([min(4 * self.spacing, 2) ** 2]), kappa, nu)[0])
        lowest = int(np.clip(0.08 * np.pi / self.spacing, 1, max(1, self.degree // 4)))
        return float(prior.isotropic_variances(kappa, nu)[lowest : self.degree + 1].sum())

    def smoothing(self, logs: dict[str, float], digits: int = 17) -> Smoothing:
        """A term that is not in `logs` is left out. Rounding is done in units of the weights and the covariates."""

        def rounded(value: float) -> float:
            return float(f"{value:.{digits}g}")

        sizes = dict.fromkeys(("zonal", "terrain", "coast", *self.optional), 0.0) | {
            k: np.exp(v) for k, v in logs.items()
        }
        kappa, nu = rounded(sizes["kappa"]), rounded(1 + sizes["smoothness"])
        fine = self._fine_variance(kappa, nu)
        solvable = 1e-9 * (1 + sizes["zonal"])  # for data with no noise
        slopes = [rounded(fine * sizes[f"slope_{i}"]) / spread**2 for i, spread in enumerate(self.spreads)]
        return Smoothing(
            penalty=rounded(fine * sizes["noise"] + solvable) * self.weight,
            kappa=kappa,
            nu=nu,
            zonal=rounded(sizes["zonal"]),
            terrain=rounded(fine * sizes["terrain"]),
            slopes=tuple(zip(self.centres.tolist(), map(float, slopes), strict=True)) if any(slopes) else (),
            degree=self.degree,
            coast=rounded(fine * sizes["coast"]),
            closed_form=self.closed_form,
            centred=self.centred,
            divergent=(
                rounded(sizes["divergent"]),
                rounded(sizes["divergent_kappa"]),
                rounded(1 + sizes["divergent_smoothness"]),
            )
            if self.wind
            else None,
        )

    def unit(self) -> Smoothing:
        """With every term at variance 1."""
        slopes = tuple((centre, 1.0) for centre in self.centres.tolist())
        return Smoothing(
            penalty=1,
            zonal=1,
            terrain=float(self.terrain),
            slopes=slopes,
            degree=self.degree,
            coast=float(self.coast),
            closed_form=self.closed_form,
            centred=self.centred,
            divergent=(1, 4, 2) if self.wind else None,
        )

    def variances(self, smoothing: Smoothing) -> tuple[Array, Array]:
        """Of the offsets and of the patterns of `unit`."""
        slopes = [variance for _, variance in smoothing.slopes] or [0.0] * len(self.centres)
        zonal = [smoothing.zonal] * min(self.degree, prior.ZONAL_DEGREE)
        return np.array(slopes + [smoothing.coast] * self.coast), np.array(zonal + [smoothing.terrain] * self.terrain)
