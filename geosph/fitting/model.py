"""The one way to make a fit: a model is learned, and then applied.

model = learn(series, options)    eager: passes over the series, or over a sample of its slices
fit = model.apply(series)         lazy: one graph, whatever the options
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from geosph.core.local_scale import LocalScale, carried_by
from geosph.core.solvers.method import Method
from geosph.core.spacetime.window import WindowSettings
from geosph.errors import GeosphError
from geosph.fitting import graph
from geosph.fitting.background import BackgroundStage
from geosph.fitting.breaks.stage import StepsStage
from geosph.fitting.censoring import CensoringStage
from geosph.fitting.choosing import Chooser
from geosph.fitting.history.stage import NormalsStage
from geosph.fitting.history.station_noise import HistoryNoise
from geosph.fitting.history.totals import TotalsStage
from geosph.fitting.instruments.stage import InstrumentsStage
from geosph.fitting.instruments.unusual import UnusualStations
from geosph.fitting.options import Options
from geosph.fitting.sample.stage import SampleStage
from geosph.fitting.series import Series
from geosph.fitting.single_slices import SingleSlices
from geosph.fitting.spacetime.choosing import TimeChooser
from geosph.fitting.spacetime.fitter import SpaceTime
from geosph.fitting.stage import Removal, Stage
from geosph.fitting.tasks import Fitter, Plan
from geosph.quantity import Quantity
from geosph.reconstruction.fields.fit import Fit
from geosph.transformations import Link

# In the order in which they act on the reports.
STAGES: tuple[type[Stage], ...] = (
    TotalsStage,
    BackgroundStage,
    SampleStage,
    InstrumentsStage,
    StepsStage,
    NormalsStage,
    HistoryNoise,
    CensoringStage,
    UnusualStations,
)


@dataclass(frozen=True)
class Chain:
    """Reports, and what each of some stages in turn has left of them."""

    reports: Series
    stages: tuple[Stage, ...] = ()
    removals: tuple[Removal, ...] = ()

    @property
    def series(self) -> Series:
        """What the last has left."""
        return self.removals[-1].series if self.removals else self.reports

    def through(self, *stages: Stage) -> "Chain":
        chain = self
        for stage in stages:
            chain = Chain(self.reports, (*chain.stages, stage), (*chain.removals, stage.remove(chain.series)))
        return chain

    def learning(self, kinds: Sequence[type[Stage]], options: Options) -> "Chain":
        """With a stage of each of these kinds that the options ask for, and that it lacks."""
        chain = self
        for kind in kinds:
            is_known = any(isinstance(stage, kind) for stage in chain.stages)
            if not is_known and (stage := kind.learned(chain.series, options, chain.stages)):
                chain = chain.through(stage)
        return chain


@dataclass(frozen=True)
class Model:
    """All that is learned from reports. The `method` holds the covariance and the screening.

    The `link` is the one that the stages see. A fit keeps each of these parts, so its file does too.
    """

    link: Link
    stages: tuple[Stage, ...]
    method: Method
    window: WindowSettings | None = None
    local_scale: LocalScale | None = None
    # Those that it was learned from, which need not go through the stages twice.
    _learned_from: Chain | None = field(default=None, repr=False)

    @classmethod
    def of(cls, fit: Fit) -> "Model":
        """That which made this fit."""
        if fit.borrowed_from and fit.window is None:
            raise GeosphError("This fit has a time scale, and was saved without its window in time. Fit it again.")
        stages = tuple(filter(None, (kind.kept_in(fit) for kind in STAGES)))
        return cls(Link(fit.link.transform, fit.link.bounds), stages, fit.method, fit.window, fit.local_scale)

    def apply(self, series: Series) -> Fit:
        """The lazy fit to these reports."""
        chain = self.chain(series)
        return self.fit_by(self.plan(chain.series), chain)

    def chain(self, series: Series) -> Chain:
        """The reports, through its stages."""
        if self._learned_from and self._learned_from.reports is series:
            return self._learned_from
        if self.window or any(stage.needs_time_order for stage in self.stages):
            series = series.sorted_in_time()
        series = series.with_layout(link=self.link, spiky=self.method.spiky, believable=self.method.believable)
        return Chain(series).through(*self.stages)

    def plan(self, series: Series) -> Plan:
        """For what the stages have left. It refuses now, and tells now, what can be known now."""
        fitter: Fitter = SingleSlices(self.method)
        if self.window:
            fitter = SpaceTime.of(series, self.method, self.window)
        return Plan.of(series, fitter, self.local_scale)

    def fit_by(self, plan: Plan, chain: Chain) -> Fit:
        reports, surface = graph.fit_lazily(chain.series, plan)
        reports = reports.assign_coords(chain.reports.time_bounds)
        quantity = Quantity.of(chain.reports.observed)
        link = chain.series.layout.link
        fit = Fit((surface,), link, quantity, self.method, chain.reports.exact_ids, reports, window=self.window)
        for removal in chain.removals:
            fit = removal.joined(fit)
        # Totals under a square root and the pictures of breaks need the residuals, and nothing else does.
        if (self.link.transform == "sqrt" and self.method.smoothing) or fit.breaks is not None:
            return fit
        return replace(fit, reports=fit.reports.drop_vars("leave_one_out_residual"))


def learn(series: Series, options: Options, known: Sequence[Stage] = ()) -> Model:
    """The stages in turn, but for the first few if those are `known`; and then the surface of what they leave."""
    chain = Chain(series).through(*known).learning(STAGES, options)
    smoothing = options.smoothing
    for stage in chain.stages:
        smoothing = stage.smoothing(smoothing, chain.series)
    if sample := next(filter(None, (stage.sample for stage in chain.stages)), None):
        smoothing = options.smoothing  # no stage has tuned with it
    chooser: Chooser
    if options.time_scale is None:
        chooser = Chooser(chain.series, sample)
        method = chooser.method(options.degree, smoothing, options.reject)
        window = None
    else:
        chooser = TimeChooser(chain.series, options)
        method, window = chooser.method_and_window(smoothing)
    # A smoothing that is given is taken as it is, and so nothing has to be read for it.
    if options.smoothing != "auto":
        return Model(series.layout.link, chain.stages, method, window, carried_by(options.smoothing), chain)
    if options.errors is not None:
        method = chooser.with_stated_noise(method)
    may_be_unusual = method.rejection_threshold and not options.has_history and series.count > 1
    if may_be_unusual and (unusual := UnusualStations.found(chain.series, chooser.judged(method))):
        chain = chain.through(unusual)
    return Model(series.layout.link, chain.stages, method, window, chooser.local_scale(method, window), chain)
