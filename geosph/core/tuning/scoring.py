"""Maximising the likelihood by Fisher's scoring: Newton steps with the expected curvature."""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.pairs import Tables
from geosph.core.covariance.prior import Smoothing
from geosph.core.sphere import Array
from geosph.core.tuning.likelihood import Likelihood, Mapper, Whitened
from geosph.core.tuning.parameters import Family

Logs = dict[str, float]

_STEP = 2e-3
_LONGEST = 2.5
_MOST_STEPS = 25
# An optional part stays only if it lowers the deviance by this much.
_EVIDENCE = 8.0


@lru_cache(maxsize=8)
def _tables(shape: Smoothing) -> Tables:
    assert shape.degree is not None
    return kernel_for(shape, shape.degree).tabulate(rough=True)


class Scoring:
    """Holds the best parameters so far, in `logs`."""

    def __init__(self, family: Family, mapper: Mapper) -> None:
        self._family = family
        self._mapper = mapper
        self._beliefs = family.beliefs()
        # These scale only patterns, so they can be moved without factorising again.
        self._of_patterns = [part.name for part in family.kernel.pattern_parts]
        self.logs: Logs = {name: belief.centre for name, belief in self._beliefs.items()}
        self._least = np.inf
        self._smoothing_of = cache(lambda pairs: family.smoothing(dict(pairs)))

    def _whiten(self, logs: Logs) -> Whitened:
        smoothing = self._smoothing_of(tuple(logs.items()))
        shape = replace(self._family.candidate, kappa=smoothing.kappa, nu=smoothing.nu, divergent=smoothing.divergent)
        return self._likelihood.whiten(_tables(shape), smoothing)

    def _patterns(self, logs: Logs) -> Array:
        return self._family.kernel.pattern_variances(self._smoothing_of(tuple(logs.items())))

    def _cost(self, logs: Logs, whitened: Whitened) -> float:
        from_beliefs = sum(self._beliefs[name].cost(log) for name, log in logs.items())
        try:
            return self._likelihood.deviance(whitened, self._patterns(logs)) + from_beliefs
        except np.linalg.LinAlgError:
            return np.inf

    def _newton_step(self, whitened: Whitened, cost: float) -> tuple[Logs, float]:
        """The step, and the fall in cost that it promises."""

        def moved(name: str, step: float) -> Logs:
            return self.logs | {name: self.logs[name] + step}

        names = sorted(self.logs, key=self._of_patterns.__contains__)
        others = list(
            self._mapper(self._whiten, [moved(name, _STEP) for name in names if name not in self._of_patterns])
        )
        count = len(others)
        stiffness = np.array([self._beliefs[name].stiffness for name in names])
        slope = [
            (self._cost(moved(name, _STEP), other) - cost) / _STEP for name, other in zip(names, others, strict=False)
        ]
        curvature = np.diag(2 * stiffness)
        curvature[:count, :count] += (
            self._likelihood.information(whitened, others, self._patterns(self.logs)) / _STEP**2
        )
        for i, name in enumerate(names[count:], count):
            ahead = self._cost(moved(name, 0.1), whitened)
            behind = self._cost(moved(name, -0.1), whitened)
            slope.append((ahead - behind) / 0.2)
            curvature[i, i] = max(curvature[i, i], (ahead + behind - 2 * cost) / 0.01)
        gradient = np.nan_to_num(np.array(slope), posinf=0, neginf=0)
        gradient[:count] -= _STEP / 2 * curvature.diagonal()[:count]  # what a forward difference adds

        here = np.array([self.logs[name] for name in names])
        lowest, highest = np.array([(self._beliefs[name].lowest, self._beliefs[name].highest) for name in names]).T
        free = ~(((here <= lowest) & (gradient > 0)) | ((here >= highest) & (gradient < 0)))
        step = np.zeros(len(names))
        curvature = np.nan_to_num(curvature) + np.diag(np.abs(gradient) / _LONGEST)
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        step = np.clip(here + step / max(1, np.abs(step).max() / _LONGEST), lowest, highest) - here
        return dict(zip(names, step.tolist(), strict=True)), float(-gradient @ step / 2)

    def run(self, likelihood: Likelihood, tolerance: float) -> None:
        """Until a step gains less than `tolerance`."""
        self._likelihood = likelihood
        self._whitened = self._whiten(self.logs)
        self._least = self._cost(self.logs, self._whitened)
        for _ in range(_MOST_STEPS if np.isfinite(self._least) else 0):
            before = self._least
            step, promise = self._newton_step(self._whitened, self._least)
            for share in (1, 0.3, 0.08) if promise > tolerance / 4 else ():
                if self._accept({name: log + share * step[name] for name, log in self.logs.items()}, 0):
                    break
            if before - self._least < tolerance:
                return

    @property
    def deviance(self) -> float:
        """At the best parameters, with the price of each optional part that is still among them."""
        if not np.isfinite(self._least):
            return np.inf
        optional = sum(part.is_optional and part.name in self.logs for part in self._family.parts)
        return self._likelihood.deviance(self._whitened, self._patterns(self.logs)) + _EVIDENCE * optional

    def _accept(self, logs: Logs, allowance: float) -> bool:
        same = all(logs.get(name) == log for name, log in self.logs.items() if name not in self._of_patterns)
        whitened = self._whitened if same else self._whiten(logs)
        if better := (cost := self._cost(logs, whitened)) < self._least + allowance:
            self.logs = logs
            self._whitened = whitened
            self._least = cost
        return better

    def prune(self) -> None:
        """Drop each optional part unless the data call for it."""
        for part in self._family.parts:
            if part.is_optional and part.stays_with not in self.logs:
                self._accept({name: log for name, log in self.logs.items() if name != part.name}, _EVIDENCE)
