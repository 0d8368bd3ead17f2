"""What a worker of `search.maxima` does to a batch of cells: it encloses the outputs, and then contracts."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval, up
from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SLOPES, Shape
from boundfit.contractors.balls import BallCuts
from boundfit.contractors.cells import Aims, Visits, visit_cells
from boundfit.contractors.observer import observe
from boundfit.contractors.overlap import Simplices, restrict
from boundfit.contractors.quotients import SIDES, Polygons
from boundfit.contractors.simulator import Simulator, box_cell
from boundfit.program.recurrence import IMPULSE, RECURRING, Recurrence, without_recurrences
from boundfit.program.tape import ONCE, Tape
from boundfit.search.control import Control
from boundfit.solvers.responses import responses

# The columns of a Taylor model, not counting those of many starting values. More keep more terms of second
# order, and slow every step of a simulation.
_MOST_COLUMNS = 260
# Up to _FEW_STARTS starting values that enter linearly are all contracted on every cell. Of more, each cell
# picks _PICKED_STARTS. Contracting more needs fewer cells, and costs up to four linear programs for each.
_FEW_STARTS, _PICKED_STARTS = 8, 4
# A cell on which the symbols change a recurrence by more than _WIDE is enclosed to first order only, and one
# below _NARROW to second order. Between them, either may be far tighter, so `prefers_second_order` tries
# both.
_WIDE, _NARROW = 1.0, 0.12
_TRIED = 6  # the cells on which it does so. More choose better, and cost two visits each.
_UPWARD = np.array([-1.0, 1.0])  # turns the ends of a range into upper bounds on -x and on x, and back
_CACHED = 200_000  # floats of output that are simulated in one go. More save calls, and overflow the cache.


@dataclass(frozen=True, eq=False)
class Layout:
    """How the cells of a tape are held and enclosed. The nonlinear coordinates have the first symbols."""

    tape: Tape  # what is left of the search's tape without the `recurrences`
    recurrences: tuple[Recurrence, ...]
    order: Ints  # the coordinate of each symbol
    shape: Shape
    contracted: int  # see `visit_cells`
    picked: int

    @staticmethod
    def of(tape: Tape, objectives: Ints, contracted: int | None, curved: int | None) -> Layout:
        """See `Maxima` for the arguments."""
        free = np.flatnonzero(~tape.box.is_point)
        nonlinear = tape.nonlinear if tape.quotients is None else tape.quotients.nonlinear
        split = nonlinear[np.isin(nonlinear, free)]
        most = len(split) if curved is None else int(np.isin(nonlinear[:curved], free).sum())
        if tape.rows.outliers or (tape.balls and not len(split)):  # even a linear tape is then no polytope
            split = np.append(split, np.setdiff1d(free, split))
        wanted = free if contracted is None else free[free < contracted]
        starts = np.setdiff1d(wanted[np.isin(wanted, tape.starts)], split)
        starts = starts if len(starts) > _FEW_STARTS else starts[:0]
        order = np.concatenate([split, np.setdiff1d(free, np.append(split, starts)), starts])
        fits = (m for m in range(most + 1) if Shape.of(len(free) - len(starts), m).errors <= _MOST_COLUMNS)
        shape = Shape.of(len(free), max(fits, default=0), len(split))
        rest, recurrences = without_recurrences(tape, objectives) if len(split) else (tape, ())
        if recurrences:
            out = Layout(rest, (), order, shape, 0, 0).on_root
            for each in recurrences:
                rest = _with_impulses(rest, each, out)
            if not rest.box.finite.all():  # a coefficient has no bound, so the starting values must stay
                rest, recurrences = without_recurrences(tape, tape.coordinates)
        picked = min(len(starts), _PICKED_STARTS)
        return Layout(rest, recurrences, order, shape, len(wanted) - len(starts), picked)

    @property
    def root(self) -> Floats:
        """A batch of one cell that holds every point."""
        cell = box_cell(self.tape.box, self.order)
        return np.hstack([cell, np.zeros((1, self.slabs, cell.shape[2]))])

    @property
    def slabs(self) -> int:
        """How many forms follow the coordinates in a cell.

        Each keeps a pair of faces that a shear gave up: see `search.splits`.
        """
        return self.shape.scored if self.recurrences and self.shape.scored > 1 else 0

    @cached_property
    def unread(self) -> list[Bools]:
        """For each recurrence, the samples that no row or ball restricts."""
        read = np.concatenate([self.tape.rows.outputs, *(ball.outputs for ball in self.tape.balls)])
        return [~np.isin(each.outputs, read) & (each.kinds == RECURRING) for each in self.recurrences]

    @cached_property
    def _factors(self) -> Ints:
        """The outputs that the recurrences' coefficients are made of, in rising order."""
        return np.unique(np.concatenate([each.factors for each in self.recurrences]))

    @cached_property
    def _coefficients(self) -> Tape:
        """A tape that has only the `_factors` as its outputs."""
        code = self.tape.arrays
        once = code.steps[:, 1] == ONCE[0]
        steps, numbers = code.steps[once], np.full(self.tape.outputs + 1, -1)
        numbers[self._factors] = np.arange(len(self._factors))
        steps[:, 3] = numbers[steps[:, 3]]
        return replace(
            self.tape, arrays=code._replace(steps=steps, ranges=code.ranges[once]), outputs=numbers.max() + 1
        )

    def changes(self, cells: Floats) -> list[Floats]:
        """For each cell, the relative change that each scored symbol makes to the recurrences, by lag."""
        out, kept = Simulator(self._coefficients, Shape.of(self.shape.symbols)).on_cells(cells)
        out[~kept], found = 0.0, []
        for each in self.recurrences:
            forms = out[:, np.searchsorted(self._factors, each.factors)]
            weights = (np.arange(each.lags.max() + 1)[:, None] == each.lags) * -each.weights.mean(axis=1)
            slopes = (weights @ forms[..., SLOPES : SLOPES + self.shape.scored]).swapaxes(1, 2).copy()
            length = int(each.ages.max()) + 1
            found.append(
                [
                    responses(*pair, length)
                    for pair in zip(forms[..., CENTRE] @ weights.T, slopes, strict=True)
                ]
            )
        return [np.hstack(each) for each in zip(*found, strict=True)]

    @cached_property
    def on_root(self) -> Floats:
        """The forms of the outputs on the whole box. Those of a recurrence are of its forcing."""
        with np.errstate(all="ignore"):
            out, kept = Simulator(self.tape, self.shape).on_cells(self.root)
        if not kept[0]:
            out[:] = 0.0
            out[..., [ERROR, LOW, HIGH]] = np.inf, -np.inf, np.inf
        return np.asarray(out[0])

    def original(self, point: Floats) -> Floats:
        """About the point of the search's tape that this point of a cell stands for."""
        point = point[: len(self.tape.box)]
        if self.recurrences:
            values = Simulator(self.tape, Shape.of()).at(point)[:, CENTRE]
            for each in self.recurrences:
                point = each.impulses(each.weights.mean(axis=1) * values[each.factors], point)
        return point


def _with_impulses(tape: Tape, recurrence: Recurrence, out: Floats) -> Tape:
    """The tape with a box for the impulses, and rows on the starting values. `out` holds on its whole box."""
    places, box = np.flatnonzero(recurrence.kinds == IMPULSE), tape.box.copy()
    factors = Interval(out[recurrence.factors, LOW], out[recurrence.factors, HIGH])
    sizes = Interval.of((factors * Interval(*recurrence.weights.T)).mag)
    moves = (Interval(*recurrence.ranges.T) - recurrence.origins).mag
    for t in places:
        earlier = recurrence.lags <= recurrence.ages[t]
        size = ((sizes[earlier] * moves[t - recurrence.lags[earlier]]).sum() + moves[t]).hi
        box.lo[recurrence.coordinates[t]], box.hi[recurrence.coordinates[t]] = -size, size
    places = places[~np.isin(recurrence.outputs[places], tape.rows.outputs[tape.rows.groups < 0])]
    signs, (low, high) = np.repeat([1.0, -1.0], len(places)), recurrence.ranges[places].T
    outputs, units = np.tile(recurrence.outputs[places], 2), np.tile(0.5 * high - 0.5 * low, 2)
    return replace(
        tape, box=box, rows=tape.rows.extended(outputs, signs, np.append(high, -low), 0 * signs, units)
    )


def visit(
    layout: Layout, work: tuple[Aims, Visits, Simplices | None, bool], control: Control
) -> Visits | None:
    """Visit the cells, given whether the second order is preferred. None if the run was stopped before."""
    if control.expired:
        return None
    aims, visits, simplices, second = work
    with np.errstate(all="ignore"):
        wide = np.zeros(len(visits.cells), dtype=np.bool_)
        if layout.recurrences and layout.shape.curved:
            wide = np.array(
                [np.abs(each).sum() > (_WIDE if second else _NARROW) for each in layout.changes(visits.cells)]
            )
        for chosen, shape in (
            (~wide, layout.shape),
            (wide, Shape.of(layout.shape.symbols, 0, layout.shape.scored)),
        ):
            if chosen.any():
                _visit(layout, shape, aims, part := visits.take(chosen), simplices, control)
                for whole, own in zip(visits, part, strict=True):
                    whole[chosen] = own
    return visits


def prefers_second_order(
    layout: Layout, aims: Aims, cells: Floats, bounds: Floats, control: Control
) -> bool | None:
    """Whether terms of second order contract some of these cells more. None if too few of them could tell.

    They do where the errors are large beside the signals, or the poles are slow, since much of them then
    cancels between the rows.
    """
    if not (layout.recurrences and layout.shape.curved):
        return None
    linear = np.concatenate([layout.tape.coordinates, *(each.outputs for each in layout.recurrences)])
    if not (layout.tape.quotients or np.isin(aims.outputs, linear).all()):
        return True  # the objectives themselves need them
    sizes = np.array([np.abs(each).sum() for each in layout.changes(cells)])
    if len(middling := np.flatnonzero((sizes > _NARROW) & (sizes <= _WIDE))) < _TRIED:
        return None
    chosen, volumes = middling[:: len(middling) // _TRIED][:_TRIED], []
    never = np.full(len(aims.outputs), -np.inf)  # so that no cell is closed or cut, and all are contracted
    for second in (False, True):
        trial = Visits.of(cells[chosen], np.full_like(bounds[chosen], np.inf), layout.shape)
        visit(
            layout,
            (aims._replace(cutoffs=never, levels=never, most_open=1, cuts=False), trial, None, second),
            control,
        )
        shrunk = trial.shrunk * (trial.bounds.max(axis=1, keepdims=True) > -np.inf)
        volumes.append(np.log(np.maximum(shrunk, 0.3)).sum())
    return bool(volumes[1] < volumes[0])


def _visit(
    layout: Layout, shape: Shape, aims: Aims, visits: Visits, simplices: Simplices | None, control: Control
) -> None:
    """After the tape's outputs come those for its balls, the slabs, the simplices and the polygons."""
    tape = layout.tape
    simulator = Simulator(tape, shape, control.should_stop)
    # An integration may take any time, so the clock is read after each cell.
    size = 1 if tape.integrates else _CACHED // (tape.outputs * shape.errors) + 1
    cuts = BallCuts(tape, shape, aims, visits.bounds) if tape.balls else None
    rows, first = (cuts.rows(), tape.outputs + cuts.count) if cuts else (tape.rows, tape.outputs)
    slabs, others = np.split(
        first + np.arange(layout.slabs + (simplices.outputs if simplices else 0)), [layout.slabs]
    )
    signs = np.repeat([1.0, -1.0, 1.0], [len(slabs), len(slabs), len(others)])
    limits = np.repeat([np.inf, 0.0], [2 * len(slabs), len(others)])
    rows = rows.extended(np.concatenate([slabs, slabs, others]), signs, limits, 0 * signs, 0 * signs)
    last, sides = first + len(slabs) + len(others), SIDES * len(tape.quotients.parts) if tape.quotients else 0
    for start in itertools.takewhile(lambda _: not control.expired, range(0, len(visits.cells), size)):
        part = visits.take(slice(start, start + size))
        out, kept = simulator.on_cells(part.cells, last + sides - tape.outputs)
        if len(slabs):
            out[:, slabs], forms = 0.0, part.cells[:, len(tape.box) :]
            out[:, slabs, : forms.shape[2]] = forms
            out[:, slabs, FIRST] = np.abs(forms[..., SLOPES:]).sum(axis=2) * (1 + shape.errors * EPSILON)
        if simplices:
            restrict(simplices, shape, out, kept, part.bounds, last)
        finish = _observe(layout, shape, aims, part.bounds, out, kept) if layout.recurrences else None
        if cuts:
            cuts.fill(out, kept)
        own = aims._replace(cuts=aims.cuts and not finish)
        if tape.quotients:
            polygons = Polygons(tape.quotients, shape, aims, part, out, kept)
            own, part, finish = polygons.aims, polygons.visits, polygons.finish
        visit_cells(out, kept, shape, rows, own, layout.contracted, part, layout.picked)
        if finish:  # it turns what the linear programs found into proved bounds
            finish()


def _observe(
    layout: Layout, shape: Shape, aims: Aims, bounds: Floats, out: Floats, kept: Bools
) -> Callable[[], None] | None:
    """Enclose the recurrences, given what the rows and the objectives' bounds say of their samples.

    A band's samples are guessed to be within their levels. The `bounds` that then follow from these forms
    prove nothing until the function that is returned has been called.
    """
    rows, sides = layout.tape.rows, (aims.signs > 0) * 1
    known = np.where(bounds > -np.inf, bounds, aims.cutoffs)  # a closed objective is at most its cutoff

    def by_output(values: Floats) -> Floats:
        """Upper bounds on the negative of each output and on the output, from those on the objectives."""
        highest = np.full((len(out), out.shape[1], 2), np.inf)
        highest[:, aims.outputs, sides] = values
        return highest

    highest, hoped = (
        by_output(known),
        by_output(np.minimum(known, np.where(aims.levels > -np.inf, aims.levels, np.inf))),
    )
    if (scaled := (rows.slopes != 0) & (rows.groups < 0)).any():
        slopes, factor = rows.slopes[scaled], out[:, rows.factor, None]
        limits = up(
            rows.limits[scaled] + up(slopes * np.where(slopes > 0, factor[..., HIGH], factor[..., LOW]))
        )
        places = slice(None), rows.outputs[scaled], (rows.signs[scaled] > 0) * 1
        highest[places] = np.fmin(highest[places], limits)
    guessed, before, forcing = [], bounds.copy(), None
    for each, unread in zip(layout.recurrences, layout.unread, strict=True):
        ranges, guesses = (
            np.fmin(highest[:, each.outputs], each.ranges * _UPWARD) * _UPWARD,
            hoped[:, each.outputs] * _UPWARD,
        )
        usable = _to_the_end(
            unread & (guesses[..., 0] <= guesses[..., 1]).all(axis=0) & np.isfinite(guesses).all(axis=(0, 2)),
            each,
        )
        guesses[:, ~usable] = np.nan
        if usable.any():
            guessed.append((each, ranges, guesses, np.isin(aims.outputs, each.outputs[usable])))
            forcing = out.copy() if forcing is None else forcing
        observe(each, shape, out, kept, ranges, guesses)

    def prove() -> None:
        assert forcing is not None
        forms, left = out[:, aims.outputs], kept & (bounds > -np.inf).any(axis=1)
        linear = by_output(
            np.where(bounds < before, up(up(bounds - forms[..., REST]) - forms[..., ERROR]), np.inf)
        )
        for each, ranges, guesses, own in guessed:
            observe(each, shape, forcing, left, ranges, guesses, linear[:, each.outputs] * _UPWARD)
            forms = forcing[:, aims.outputs[own]]
            bounds[:, own] = np.fmin(before[:, own], np.where(sides[own], forms[..., HIGH], -forms[..., LOW]))
        bounds[~left] = -np.inf

    return prove if guessed else None


def _to_the_end(chosen: Bools, recurrence: Recurrence) -> Bools:
    """The chosen samples after which all samples of the same run are chosen."""
    runs = np.cumsum(recurrence.ages == 0)
    return np.asarray(runs < np.minimum.accumulate(np.where(chosen, runs[-1] + 1, runs)[::-1])[::-1])
