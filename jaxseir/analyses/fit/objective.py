"""The likelihood as a search sees it: at any number of points, on steps that it can refine, with the work counted."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.fit import likelihood
from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.families import PerRow
from jaxseir.analyses.fit.likelihood import Likelihood, Scoring
from jaxseir.analyses.fit.runs import MOST_IN_LANES, Stepping
from jaxseir.numerics.descent import Loss, PerStart, Points, StartMask, ValueAndGradient
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.scenario.checks import highest_values
from jaxseir.system.lean import is_fusable
from jaxseir.system.system import System
from jaxseir.xla import (
    FEW_BATCHES,
    MOST_FUSED_ROWS,
    Effort,
    fused_effort,
    jitted,
    lanes,
    on_cpu,
    on_device,
    on_every_core,
    tuned_for_gpu,
)

#: Past this many free values of the model, a gradient is cheaper in reverse than forwards.
_MANY = 12
#: The lanes of a model with a delay, whose idle lanes cost as much as busy ones.
_DELAY_WIDTH = 12
#: From this work for one run, about a hundredth of a second's, a fit makes do with a few thousand runs in all.
_COSTLY = 300_000
#: The values of the observation process that are tried at each point that is screened.
_TRIED_OBSERVATIONS = 256
#: On a GPU, one launch holds a whole round of starts with a lane for each direction.
_GPU_WIDTH = 1024


class Objective:
    """Points `u` are rows of coordinates. `rows` counts the fitted rows to use, from the earliest.

    `refinement` multiplies the time steps, and `work` counts the steps of one compartment that have been taken so far.
    Every answer is kept in the `journal`, and `heard` is told the best log-likelihood of each.
    """

    def __init__(
        self, evidence: Evidence, journal: Journal | None = None, heard: Callable[[float], None] | None = None
    ) -> None:
        self._journal, self._heard = journal or Journal(), heard
        self.evidence, self.space, self.counts = evidence, evidence.space, evidence.counts
        self.family, self.y = self.counts.family, self.counts.y
        self.refinement, self.work = 1, 0.0
        #: The change in the space's coordinates for each of this objective's own; see `restricted`.
        self.basis = np.eye(self.space.size)
        #: The fitted rows in order of time, by their places among the fitted ones.
        self.in_order = np.argsort(evidence.elapsed[self.counts.rows], kind="stable")

        self._steps = list(map(Stepping.of, evidence.sites))
        #: The site of each row, and the stop at which the row ends.
        by_series = [(i, rows[:, 0]) for i, each in enumerate(self._steps) for rows in each.timetable.within]
        self._site_and_stop = np.hstack([(np.full(len(stops), i), stops) for i, stops in by_series])
        system, is_ordinary = System.of(evidence.sites[0].scenario), evidence.scenario.model.memory.is_empty
        # Idle lanes cost a delay or a network as much as busy ones.
        self._alone = system.size > MOST_IN_LANES and is_ordinary
        self._width = 1 if self.space.is_large or self._alone else lanes.CPU_WIDTH if is_ordinary else _DELAY_WIDTH
        self._built: dict[tuple[int, bool, bool], Likelihood] = {}
        self._dynamic = np.array([not free.observes for free in self.space.each])
        #: Whether whole gradients are taken in reverse. A delay's ring has no reverse derivative.
        self.many = self._dynamic.sum() > _MANY and is_ordinary
        # Fused steps skip empty segments, which carry the derivative in a date.
        moves_jumps = any(site.space.moves_jumps(site.scenario) for site in evidence.sites)
        self._fused = (
            system.size <= MOST_FUSED_ROWS // 2 and is_ordinary and is_fusable(evidence.scenario) and not moves_jumps
        )
        field = system.field, 0.0, np.ones(system.size), highest_values(self._steps[0].lean)
        self.effort: Effort = fused_effort(*field, brief=True) if self._fused else "full"
        #: Whether a run takes so long that every stage of the fit must make do with few.
        self.is_costly = self._alone and self.cost > _COSTLY

    @property
    def size(self) -> int:
        """The number of this objective's own coordinates."""
        return len(self.basis)

    @property
    def steps(self) -> int:
        """About how many steps a whole trajectory takes."""
        return self.refinement * max(each.total for each in self._steps)

    @property
    def steps_per_year(self) -> float:
        """About how many steps a year takes, at the site that takes fewest."""
        return self.refinement * min(each.total / each.years for each in self._steps)

    @property
    def cost(self) -> int:
        """The work of a whole trajectory at every site."""
        return self.refinement * sum(each.total * each.cost for each in self._steps)

    @property
    def function(self) -> Likelihood:
        """The likelihood on the present steps, for a kernel to call."""
        return self._likelihood(self._width, reverse=self.many)

    def restricted(self, basis: Float[np.ndarray, "own coordinate"]) -> "Objective":
        """Return this objective over fewer coordinates z, for which the space's are z @ basis."""
        other = copy.copy(self)
        other.basis = basis
        return other

    def observation(self, u: Points) -> tuple[PerRow, PerRow]:
        """Return what turns each fitted row's true value into its mean at each point, and its family's k."""
        return self.counts.observation(self.evidence.observation(u @ self.basis))

    def true(self, u: Points, which: Int[np.ndarray, " chosen"]) -> PerRow:
        """Return the observed quantity before reporting, in the rows `which` of the data. It is NaN where unsolved."""
        self._count_work(len(u), which)
        return self._in_parts(("true", which), lambda part, width: [self._true(part, width, which)[:, which]], u)[0]

    def whole_runs(self, u: Points) -> tuple[PerRow, Float[np.ndarray, "point site row"]]:
        """Return every row before reporting, and each site's compartments where its data end."""
        rows = np.arange(len(self.evidence.elapsed))
        found = self._in_parts("whole", lambda part, width: [self._true(part, width, rows)], u)[0]
        return found[:, rows], found[:, len(rows) :].reshape(len(u), len(self._steps), -1)

    def links(self, u: Points) -> PerRow:
        return np.asarray(self.family.link(self.observation(u)[0] * self.true(u, self.counts.rows)))

    def total(self, u: Points, true: PerRow) -> PerStart:
        """Return the log-likelihood at each point, given its fitted rows before reporting."""
        scale, k = self.observation(u)
        total = self.family.total(self.y, self.family.link(scale * true), k)
        return np.where(np.isfinite(total), total, -np.inf)

    def values(self, u: Points) -> PerStart:
        """Return the log-likelihood at each point."""
        rows = self.counts.rows
        self._count_work(len(u), rows)
        found = self._in_parts(
            "values", lambda part, width: [self.total(part, self._true(part, width, rows)[:, rows])], u
        )
        return self._noted(found[0])

    def screened(self, u: Points, random: np.random.Generator) -> tuple[Points, PerStart]:
        """Give each point the best of many values of the observation process, which need no run, and its value."""
        found, values, is_dynamic = u.copy(), np.empty(len(u)), self.basis @ self._dynamic > 0
        for i, true in enumerate(self.true(u, self.counts.rows)):
            tried = np.where(is_dynamic, u[i], np.vstack([u[i], random.random((_TRIED_OBSERVATIONS, self.size))]))
            totals = self.total(tried, true[None])
            found[i], values[i] = tried[np.argmax(totals)], totals.max()
        return found, self._noted(values)

    def about(self, u: Points, rows: int | None = None, *, information: bool = False) -> Quadratic:
        """Return the log-likelihood at each point, with its gradient and a curvature.

        That is Fisher's `information`, or else one that is safer for a step from far away; see `Family.weight`.
        """
        each = int(self._directions.sum())
        self._count_work(len(u) * each, self.counts.rows[self.in_order[:rows]])
        value, gradient, curvature = self._in_parts(
            ("about", rows, information), lambda part, width: self._about(part, width, rows, information), u, each
        )
        sound = np.isfinite(value) & np.isfinite(gradient).all(1) & np.isfinite(curvature).all((1, 2))
        gradient[~sound], curvature[~sound] = 0, 0
        value = np.where(sound, value, -np.inf)
        return Quadratic(self._noted(value) if rows is None else value, gradient, curvature)

    def loss(self) -> Loss[None]:
        """Return minus the log-likelihood, for `descend`."""
        function, refinement = self.function, self.refinement

        def evaluate(u: Points, wanted: StartMask) -> ValueAndGradient[None]:
            value, gradient = np.full(len(u), -np.inf), np.zeros_like(u)
            if self.many:
                value, gradient = self._journal.recalled(
                    ("reverse", refinement, u), lambda: jax.device_get(likelihood.in_reverse(function, u))
                )
                self._noted(value)
            elif wanted.any():
                value[wanted], gradient[wanted], _ = self.about(u[wanted])
            return ValueAndGradient(np.where(np.isnan(value), np.inf, -value), -gradient, None)

        return Loss(evaluate, function)

    @property
    def _directions(self) -> Bool[np.ndarray, " own"]:
        """The coordinates that each take a lane: those that the model's equations depend on, or else the first."""
        dynamic = self.basis @ self._dynamic > 0
        return dynamic if dynamic.any() else np.arange(self.size) == 0

    def _count_work(self, busy_lanes: int, which: Int[np.ndarray, " chosen"]) -> None:
        """Add to `work`. It is counted as on a CPU whatever the device, so that a search stops alike on all."""
        share = self._stops_needed(which).sum() / sum(len(each.timetable.stops) for each in self._steps)
        self.work += math.ceil(busy_lanes / self._width) * self._width * self.cost * share

    def _noted(self, values: PerStart) -> PerStart:
        if self._heard is not None:
            self._heard(float(np.fmax.reduce(values, initial=-np.inf)))
        return values

    def _in_parts(
        self, question: object, answer: Callable[[Points, int], Sequence[np.ndarray]], u: Points, lanes_each: int = 1
    ) -> list[np.ndarray]:
        """Join `answer(part, width)` over parts that fill launches of that width. A GPU leaves a few to the CPU."""
        few = len(u) * lanes_each <= FEW_BATCHES * self._width
        width = _GPU_WIDTH if tuned_for_gpu() and not few else self._width
        size = max(width // lanes_each, 1)

        def of_part(first: int) -> Sequence[np.ndarray]:
            part = u[first : first + size]
            return self._journal.recalled((question, self.refinement, self.basis, part), lambda: answer(part, width))

        with on_cpu() if few else contextlib.nullcontext():
            return list(map(np.concatenate, zip(*on_every_core(of_part, range(0, len(u), size)), strict=True)))

    def _about(self, z: Points, width: int, rows: int | None, information: bool) -> Quadratic:
        dynamic = self._directions
        u = np.resize(z @ self.basis, (max(width // int(dynamic.sum()), 1), self.space.size))
        points, directions = np.repeat(u, dynamic.sum(), axis=0), np.tile(self.basis[dynamic], (len(u), 1))
        runs = self._forwards(points, directions, width, self.counts.rows[self.in_order[:rows]])
        scoring = Scoring(self.basis, np.argsort(self.in_order) < len(self.y[:rows]), information)
        found = likelihood.about(tuple(dynamic.tolist()), self._likelihood(width), u, runs, scoring)
        return Quadratic(*(np.asarray(part)[: len(z)] for part in found))

    def _true(self, z: Points, width: int, which: Int[np.ndarray, " chosen"]) -> PerRow:
        ((true, _),) = self._forwards(z @ self.basis, None, width, which)
        return np.asarray(true)[: len(z)]

    def prepare(self) -> None:
        """Begin to compile the gradient of a model that has a program of its own for it."""
        if self._alone and not self.many:
            needed = self._stops_needed(self.counts.rows)
            arguments = np.zeros((1, self.space.size)), self.basis[self._directions], needed
            with on_cpu():
                jitted(likelihood.alone, (), self.effort).prepare(self._likelihood(1), *arguments)

    def _stops_needed(self, which: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " site"]:
        needed, (sites, stops) = np.ones(len(self._steps), int), self._site_and_stop[:, which]
        np.maximum.at(needed, sites, stops + 1)
        return needed

    def _forwards(
        self, u: Points, directions: Points | None, width: int, which: Int[np.ndarray, " chosen"]
    ) -> list[tuple[Array, Array]]:
        """Start the runs of some lanes, as far as the last of the rows `which`. They stay on the device."""
        function, needed = self._likelihood(width), self._stops_needed(which)
        if self._alone and width == 1:
            return [jitted(likelihood.alone, (), self.effort)(function, u[:1], directions, needed)]  # type: ignore[list-item]
        kernel = jitted(likelihood.forwards, (), self.effort)
        directions = np.zeros_like(u) if directions is None else directions
        members = np.minimum(np.arange(-(-len(u) // width) * width), len(u) - 1).reshape(-1, width)
        return [kernel(function, u[chosen], directions[chosen], needed) for chosen in members]

    def _likelihood(self, width: int, *, reverse: bool = False) -> Likelihood:
        if (key := (self.refinement, reverse, width == _GPU_WIDTH)) not in self._built:
            runs = (
                each.run(self.refinement, reverse=reverse, fused=self._fused, in_chunks=key[2]) for each in self._steps
            )
            self._built[key] = on_device(Likelihood(self.space, tuple(runs), self.evidence.fixed, self.counts))
        return self._built[key]
