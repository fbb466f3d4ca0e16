"""The covariance in space and in time together, by the likelihood of small sets of reports that lie close in both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.pairs import Tables
from geosph.core.covariance.parts import Belief
from geosph.core.covariance.prior import Smoothing
from geosph.core.linalg import cholesky, solve_factor
from geosph.core.network import Network, has_full_rank
from geosph.core.noise import noise_variances
from geosph.core.screening.rounds import THRESHOLD, wild_values
from geosph.core.slices import spread_slices
from geosph.core.spacetime.kriging import PatchKriging, PatchReports
from geosph.core.spacetime.window import MOST_LAG, NearbyReports, Surroundings, Window
from geosph.core.systems.neighbours import coarse_to_fine
from geosph.core.tuning.likelihood import Likelihood, Mapper, Whitened, columns_of
from geosph.core.tuning.parameters import Family
from geosph.core.tuning.scoring import Scoring
from geosph.core.tuning.search import features_of

# A window, and the number of the slice in its middle.
Centred = tuple[Window, int]

_SETS = 16
_SET_SIZE = 128
_SITES_A_SET = 28
_FEWEST_REPORTS = 12
# The time scale is first taken for so many steps.
_FIRST_SCALE = 8.0
# What changes between a site's reports looks like white noise to the likelihood, but is not white at the shorter lags
# that a gap has. So the white share is raised to this power, which leaves one near 1 as it is.
_OF_WHITE = 2.5


@dataclass(frozen=True)
class SpaceTimeFamily(Family):
    """With a time scale, unless that is `given`, and the variance of a slice's level. Slices are `step` apart.

    Where the `space_is_given`, the candidate is kept as it is in all else.
    """

    step: float = 1.0
    given: float | None = None
    sites_repeat: bool = True
    space_is_given: bool = False

    @classmethod
    def of(cls, family: Family, step: float, given: float | None, sites_repeat: bool) -> "SpaceTimeFamily":
        return cls(
            family.candidate, family.degree, family.spacing, family.radius, family.weight, step, given, sites_repeat
        )

    def beliefs(self) -> dict[str, Belief]:
        beliefs = {} if self.space_is_given else super().beliefs()
        if self.given is None:
            beliefs["time scale"] = Belief(np.log(_FIRST_SCALE), 0.05, np.log(0.1), np.log(3000))
        if self.sites_repeat:
            beliefs["lingering"] = Belief(-0.5, 0.1, -6, 4)
        # A centred field has its level in its spectrum.
        return beliefs | ({} if self.candidate.centred else {"level": Belief(-1.0, 0.1, -8, 8)})

    def smoothing(self, logs: dict[str, float], digits: int = 17) -> Smoothing:
        scale = self.given or float(f"{self.step * np.exp(logs['time scale']):.{digits}g}")
        level = float(f"{np.exp(logs.get('level', -np.inf)):.{digits}g}")
        lingering = float(expit(logs.get("lingering", -np.inf)))
        return replace(
            self.candidate if self.space_is_given else super().smoothing(logs, digits), time=(scale, level, lingering)
        )

    def final(self, logs: dict[str, float]) -> Smoothing:
        """Rounded, and with the share of the noise that lingers over the short lags of a gap."""
        smoothing = self.smoothing(logs, digits=4)
        assert smoothing.time
        scale, level, lingering = smoothing.time
        return replace(smoothing, time=(scale, level, float(f"{1 - (1 - lingering) ** _OF_WHITE:.4g}")))


class _SpaceTimeLikelihood(Likelihood):
    """Of sets that each have a drift of their own. Their features are under the `kernel`."""

    def __init__(self, kernel: Kernel, sets: Sequence[tuple[PatchReports, Network]]) -> None:
        super().__init__([len(reports) for reports, _ in sets], sets[0][0].features.drift.shape[1])
        self._kernel = kernel
        self._sets = sets
        self._columns = [columns_of(reports.features, reports.values) for reports, _ in sets]

    def whiten(self, tables: Tables, smoothing: Smoothing) -> Whitened:
        assert smoothing.time
        logs = []
        whitened = []
        for (reports, network), columns in zip(self._sets, self._columns, strict=True):
            inputs = self._kernel.inputs_under(smoothing, reports.features.inputs, network.covariates)
            covariance = reports.among(tables, inputs, smoothing.time, noise_variances(smoothing, network.weights))
            # The rough tables of a tuning are right to about this share.
            covariance.reshape(-1)[:: len(reports) + 1] += 1e-8 * (1 + smoothing.time[1])
            factor = cholesky(covariance)
            logs.append(2 * np.log(factor.diagonal()))
            whitened.append(solve_factor(factor, columns))
        moments = np.array([columns.T @ columns for columns in whitened])
        return Whitened(np.concatenate(logs), np.vstack(whitened), moments)


def _sets_in(window: Window, centre: int, count: int, step: float) -> list[NearbyReports]:
    """Patches such as a fit will solve; and, of a large network, one set that is spread over all of it."""
    reports = window.around(range(centre, centre + 1), MOST_LAG)
    if len(reports) < _FEWEST_REPORTS:
        return []
    size = _SET_SIZE // window.components
    sites = reports.sites(window.points, max(200, 8 * int(reports.in_group.sum())))
    points = window.points[sites]
    surroundings = Surroundings(window.points, reports, 4 * _FIRST_SCALE * step)
    if len(sites) <= 2 * _SITES_A_SET:
        return [reports[surroundings.of(points, size)]]
    spread = sites[coarse_to_fine(points)[: size // 2]]
    sets = [reports[np.flatnonzero(np.isin(reports.site, spread))[:size]]]
    for middle in points[spread_slices(len(sites), count - 1)]:
        sets.append(
            reports[surroundings.of(points[np.argsort(-(points @ middle), kind="stable")[:_SITES_A_SET]], size)]
        )
    return sets


class Evidence:
    """The sets that the tuning looks at."""

    def __init__(self, windows: Sequence[Centred], step: float) -> None:
        count = max(2, _SETS // len(windows))
        self._sets = [
            (window, reports) for window, centre in windows for reports in _sets_in(window, centre, count, step)
        ]
        self._sets = [self._sets[i] for i in np.sort(spread_slices(len(self._sets), _SETS))]
        self._networks = [window.network[window.of_components(reports.site)] for window, reports in self._sets]
        self.sites_repeat = any(len(np.unique(reports.site)) < 0.9 * len(reports) for _, reports in self._sets)
        self._kept = [np.ones(reports.values.size, bool) for _, reports in self._sets]

    def _given(self, smoothing: Smoothing) -> list[PatchReports]:
        """Without what was left out."""
        kernel = kernel_for(smoothing, smoothing.degree or 0)
        networks = self._networks
        if networks:
            features = features_of([(network, np.empty(0)) for network in networks], kernel)
        else:
            features = []
        return [
            PatchReports.of(reports, of_set, noise_variances(smoothing, network.weights))[kept]
            for (_, reports), network, of_set, kept in zip(self._sets, networks, features, self._kept, strict=True)
        ]

    def without_wild_values(self) -> None:
        self._kept = [~wild_values(reports.values.ravel()) for _, reports in self._sets]

    def judged(self, smoothing: Smoothing, *, expected: bool, reject: bool) -> float:
        """The field's usual variance. With `reject`, gross errors are left out from now on."""
        kernel = kernel_for(smoothing, smoothing.degree or 0)
        kriging = PatchKriging(kernel, expected=expected, threshold=THRESHOLD if reject else None)
        variances = []
        for kept, given in zip(self._kept, self._given(smoothing), strict=True):
            estimate = kriging(given, given[:1], np.zeros(1))
            kept[kept] = ~estimate.is_gross
            variances.append(estimate.squares.mean())
        return float(np.mean(variances or 0))

    def likelihood(self, family: Family) -> Likelihood | None:
        """None if no set has anything to tell."""
        sets = [
            (given, network[kept])
            for given, network, kept in zip(self._given(family.candidate), self._networks, self._kept, strict=True)
            if np.ptp(given.values) > 0 and has_full_rank(given.features.drift)
        ]
        return _SpaceTimeLikelihood(family.kernel, sets) if sets else None


def most_likely(
    family: SpaceTimeFamily, evidence: Evidence, *, expected: bool, reject: bool, mapper: Mapper
) -> Scoring:
    scoring = Scoring(family, mapper)
    for is_last in (False, True)[not reject :]:
        if (likelihood := evidence.likelihood(family)) is None or not scoring.logs:
            return scoring
        scoring.run(likelihood, tolerance=1.5 if is_last else 5.0)
        if not is_last:
            evidence.judged(family.smoothing(scoring.logs), expected=expected, reject=True)
    if not family.space_is_given:
        scoring.prune()
    return scoring
