"""The frequency response B / A of a linear model, over all feasible parameters.

The *reference* is one parameter vector in the middle of the set. At each frequency, B and A are divided by
their complex values at the reference, so both are about 1 nearby. Their magnitudes and angles are then smooth
functions that a tape can bound. Every constant is an outward-rounded interval.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.formulate.transfer import Rational, rational, values_at
from boundfit.estimation.questions.phasors import PI, VANISHING, Complex, Side, by_planes, powers_at
from boundfit.estimation.results.advice import advice, more_work
from boundfit.estimation.results.answers import Point, named
from boundfit.estimation.results.usefulness import radius_advice
from boundfit.estimation.results.uses import Bode, Tube
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Subspace, View
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice, read_number
from boundfit.expr.functions import ATAN, COS, LOG, RECIPROCAL, SIN, SQRT, VALUE, Function
from boundfit.program.tape import COMPUTED, ONCE, ONE, Operand, Quotients, Term
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status

_UNIT = Interval.of(1.0)
# Added to the imaginary part of the response. If that were exactly 0, the phase would miss its jump by pi
# where the real part changes sign.
_BLUR = Interval.between(-1e-100, 1e-100)
_GRID = 50  # the number of frequencies if the user names none
_NEAR = 1e-4  # B or A also counts as 0 below this share of its magnitude at the reference
# With more than _FEW parameters, supporting planes (`phasors.by_planes`) add to the search on the tape where
# they apply. With more than _MANY, they replace that search.
_FEW, _MANY = 5, 12
# The work, in nominal seconds, for the response and for the proof that B and A stay away from 0; and the gap
# at which that proof stops. More work gives tighter bounds.
_EFFORT, _EFFORT_FOR_ZEROS, _GAP_FOR_ZEROS = 30.0, 5.0, 0.15


def bode(
    feasible: FeasibleSet, control: Control, asked: object, nominal: Point | None, names: Sequence[str | None]
) -> Bode:
    """Bound the response at the frequencies `asked`. `names` is (input, output); None means the first."""
    start, statement = time.perf_counter(), feasible.statement
    frequencies, lifting = _read_frequencies(asked, statement), Translation(statement).scope.lifting
    model = rational(statement, lifting, names[1])
    source = read_choice(names[0] or next(iter(model.numerators)), model.numerators, Place("input"))
    notes = [f"This is the response to '{source}'. `input` chooses another of {', '.join(model.numerators)}."]
    notes *= names[0] is None and len(model.numerators) > 1
    used = lifting.dependencies([*model.denominator, *model.numerators[source], model.delay])
    every = list(statement.parameters)
    viewed = feasible.ask(Subspace([name for name in every if name in used] or every[:1]), control)
    status, gap, ends = viewed.status, math.inf, np.full((3, 4, len(frequencies)), np.nan)
    if (parameters := viewed.value) is not None:
        model = rational(statement, parameters.lifting, names[1])
        with np.errstate(all="ignore"):
            response = _Response(
                parameters, model, source, frequencies, control, continuous=statement.time is not None
            )
            ends, gap = response.ranges(nominal, control)
        status = Status.SOLVED if gap <= control.gap else Status.LIMIT
        notes += [*response.notes(), *[more_work(control)] * (status is Status.LIMIT)]
        if (infinite := bool(np.isinf(ends[0, 1]).any())) or status is Status.LIMIT:
            notes += radius_advice(statement, feasible.named_points(), infinite=infinite)
    elif status is not Status.EMPTY:
        ends[:, 0], ends[:, 1] = np.array([[0.0], [-np.inf], [0.0]]), np.inf
    return Bode(
        status=status,
        input=source,
        output=model.output,
        continuous=statement.time is not None,
        frequencies=frequencies,
        magnitude=Tube(*ends[0]),
        phase=Tube(*ends[1]),
        gap=gap,
        nominal=nominal,
        uncertainty=None if nominal is None else ends[2, 1],
        attained_uncertainty=None if nominal is None else ends[2, 3],
        direction=viewed.direction,
        engines=feasible.engines,
        notes=(
            *statement.notes,
            *advice(viewed.status, control, infinite=["the parameters"] * (viewed.status is Status.LIMIT)),
            *notes,
        ),
        seconds=time.perf_counter() - start,
    )


def _read_frequencies(asked: object, statement: Statement) -> Floats:
    """The frequencies asked for, or a grid from one period per longest experiment to the Nyquist rate."""
    record, place = statement.record, Place("frequencies")
    if asked is None:
        times = np.arange(len(record)) if statement.time is None else record.columns[statement.time]
        steps = np.diff(times, prepend=0)[record.reaching(1)]
        if not (steps > 0).any():
            raise place.error("the record spans no time, so name the frequencies")
        span, step = (
            (times[record.starts[1:] - 1] - times[record.starts[:-1]]).max(),
            np.median(steps[steps > 0]),
        )
        return np.geomspace(math.pi / max(span / 2, 10 * step), math.pi / step, _GRID)
    values = np.array([float(read_number(each, place)) for each in np.ravel(np.array(asked, dtype=object))])
    if not len(values) or not ((values >= 0) & (values < math.inf)).all():
        raise place.error("expected one or more finite numbers, none of them negative")
    if statement.time is None and values.max() > 1.001 * math.pi:
        raise place.error(
            f"{values.max():g} is above pi. The unit is radians a sample: multiply radians a second by the "
            "time between samples"
        )
    return values


def _output(tape: Transcription, terms: Sequence[Term], function: Function = VALUE) -> int:
    tape.define(signal := tape.signal(), terms, function)
    return int(tape.record(signal, ONCE, COMPUTED, output=True)[0])


def _squares(parts: Sequence[Operand]) -> list[Term]:
    return [(_UNIT, each, each) for each in parts]


class _Response:
    """Bounds B / A at some frequencies. `zero` and `pole` mark those at which B or A may be 0."""

    def __init__(
        self,
        parameters: View,
        model: Rational,
        source: str,
        frequencies: Floats,
        control: Control,
        *,
        continuous: bool,
    ) -> None:
        self.parameters, self.model, self.frequencies = parameters, model, frequencies
        self.continuous = continuous
        box, points = parameters.box, parameters.points
        distances = (np.abs(points - box.mid) / np.maximum(box.rad, 1e-300)).sum(axis=1)
        middle = points[distances.argmin()] if len(points) else box.mid
        reference = named(
            parameters.names, points.mean(axis=0) if len(points) and len(box) > _FEW else middle
        )
        parts, powers = (model.numerators[source], model.denominator), self._powers(frequencies)
        self.values = [values_at(each, parameters.lifting, reference).mid for each in parts]
        self.sides = [Side.of(*pair, powers) for pair in zip(parts, self.values, strict=True)]
        ranges = {name: box[k] for k, name in enumerate(parameters.names)}
        self.spreads = [
            side.at(values_at(side.coefficients, parameters.lifting, ranges)) for side in self.sides
        ]
        self.narrow = np.all([each.real.lo > 1.5 * each.imag.mag for each in self.spreads], axis=0)
        """At each frequency, whether the phase is proved to be within a right angle of the reference's."""
        known = [named(parameters.names, each) for each in points]
        seen = [
            [side.at(values_at(side.coefficients, parameters.lifting, p)) for p in known]
            for side in self.sides
        ]
        real, imag = np.reshape(
            [[[part.mid for part in each] for each in own] for own in seen], (2, -1, 2, len(frequencies))
        ).transpose(2, 1, 0, 3)
        self.least, self.flips = real.min(axis=0, initial=1.0), (real < -1e6 * np.abs(imag)).any(axis=0)
        """For B and A over the checked points: the least real part, and whether one is a negative real."""
        forms = [
            side.affine(parameters.names) for side in self.sides if len(box) > _FEW and parameters.has_planes
        ]
        self.forms = list(filter(None, forms)) if all(forms) else []
        self.taped = not self.forms or len(box) <= _MANY
        self.zero, self.pole = self._may_vanish(replace(share(control, 0.3), gap=_GAP_FOR_ZEROS))

    def _powers(self, frequencies: Floats) -> Complex:
        return powers_at(frequencies, len(self.model.denominator), continuous=self.continuous)

    def _may_vanish(self, control: Control) -> Bools:
        """For B and A at each frequency: whether it comes near 0, and is not proved to stay away."""
        floors = (VANISHING * np.array([side.terms for side in self.sides]) + _NEAR) ** 2
        doubtful = np.asarray(~(np.array([each.square.lo for each in self.spreads]) > floors))
        doubtful &= (self.least < 0.25 + np.sqrt(floors)) & self.taped
        places = np.argwhere(doubtful)

        def write(tape: Transcription) -> Ints:
            parts = [side.write(tape) for side in self.sides]
            lower = [
                _output(tape, [*_squares(parts[s][k]), (Interval.of(floors[s, k]), ONE, ONE)], LOG)
                for s, k in places
            ]
            upper = [
                _output(tape, [(Interval.of(2 * math.log(self.sides[s].terms[k]) + 1), ONE, ONE)])
                for s, k in places
            ]
            return np.array([*upper, *lower])

        if len(places):
            band = self.parameters.enclose(write, len(places), control, _EFFORT_FOR_ZEROS)
            proved, reached = (
                -each[len(places) :] - np.log(floors[doubtful]) for each in (band.outer, band.inner)
            )
            doubtful[tuple(places.T)] = ~(proved > np.log(2)) & (
                (reached < np.log(1e4)) | self.flips[doubtful]
            )
        return doubtful

    def ranges(self, nominal: Point | None, control: Control) -> tuple[Floats, float]:
        """Return the ends of three ranges, and the largest gap.

        The ranges are of the magnitude, the phase and the distance from the nominal model's response. Each
        has the four arrays of a `Tube`.
        """
        count, kinds = len(self.frequencies), 2 + (nominal is not None)
        centre = None if nominal is None else self._nominal(nominal)
        far = self.pole | (centre is not None and ~(centre[0].real.finite & centre[0].imag.finite))
        turning = self.pole | self.zero | self.flips.any(axis=0)
        # Where A is 0 for every model, no point attains a least magnitude.
        small = self.zero | (self.spreads[1].square.hi < (VANISHING * self.sides[1].terms) ** 2)
        unknown = np.array([[self.pole, turning, far], [small, turning, np.ones_like(far)]])[:, :kinds]

        def write(tape: Transcription) -> Ints:
            outputs = self._write(tape, centre)
            constants = np.array([[_output(tape, [(Interval.of(x), ONE, ONE)])] for x in (1.0, 0.0, 0.0)])
            return np.asarray(np.where(unknown, constants[:kinds], outputs).ravel())

        band = Enclosure.unknown(np.arange(kinds * count))
        if self.forms:
            band = Enclosure(
                band.places, *by_planes(self.parameters, self.forms, centre and centre[0], control)
            )
        if self.taped:
            band &= self.parameters.enclose(write, kinds * count, control, _EFFORT)
        outer = np.where(unknown, np.inf, np.fmax(band.outer, band.inner).reshape(unknown.shape))
        inner = np.where(
            unknown | np.isinf(band.inner.reshape(unknown.shape)), np.nan, band.inner.reshape(unknown.shape)
        )
        outer[:, 1] = np.where(turning, PI.hi, outer[:, 1])
        above, below = self.sides
        gain, ends = Interval.of(above.size) / below.size, np.full((3, 4, count), np.nan)
        for kind in range(kinds):
            values = Interval.of(np.array([-outer[1, kind], outer[0, kind], -inner[1, kind], inner[0, kind]]))
            moved = values + self._reference_phase() if kind == 1 else values * gain
            chosen = np.array([moved.lo[0], moved.hi[1], moved.hi[2], moved.lo[3]])
            ends[kind] = np.where(np.isfinite(values.lo), chosen, values.lo)
        ends[::2, 0] = np.maximum(ends[::2, 0], 0.0)
        self.pole |= np.isinf(ends[0, 1]) & (not control.expired)
        gaps = Enclosure(band.places, np.fmax(band.outer, band.inner), band.inner).gaps
        return ends, float(gaps[~unknown.ravel()].max(initial=0.0))

    def _nominal(self, point: Point) -> tuple[Complex, Interval]:
        """The nominal model's B / A, divided by the reference's; and the nominal model's delay."""
        lifting = self.parameters.lifting
        above, below = (side.at(values_at(side.coefficients, lifting, point)) for side in self.sides)
        inverse = Complex(below.real / below.square, -below.imag / below.square)
        return above.times(inverse), values_at([self.model.delay], lifting, point)[0]

    def _write(self, tape: Transcription, nominal: tuple[Complex, Interval] | None) -> Ints:
        """Write the magnitude, phase and distance from `nominal` at each frequency; return their outputs."""
        above, below = (side.write(tape) for side in self.sides)
        delay = [tape.computed(tape.terms(self.model.delay), ONCE)] if self.model.delay.terms else []
        two, outputs, nonlinear = Interval.of(2.0), [], tape.nonlinear()
        for k, (b, a, w) in enumerate(zip(above, below, map(Interval.of, self.frequencies), strict=True)):
            real = tape.computed([(_UNIT, b[0], a[0]), (_UNIT, b[1], a[1])], ONCE)  # of C = B conj(A)
            imag = tape.computed([(_UNIT, b[1], a[0]), (-_UNIT, b[0], a[1]), (_BLUR, ONE, ONE)], ONCE)
            inverse, divisor = tape.computed(_squares(a), ONCE, RECIPROCAL), [(_UNIT, real, ONE)]
            if not self.narrow[k]:  # half the angle is atan(Im / (|C| + Re))
                divisor.append((_UNIT, tape.computed(_squares((real, imag)), ONCE, SQRT), ONE))
            angle = tape.computed([(_UNIT, imag, tape.computed(divisor, ONCE, RECIPROCAL))], ONCE, ATAN)
            own = [
                _output(tape, [(_UNIT, tape.computed(_squares(b), ONCE), inverse)], SQRT),
                _output(
                    tape, [(_UNIT if self.narrow[k] else two, angle, ONE), *((-w, d, ONE) for d in delay)]
                ),
            ]
            if nominal is not None:  # |B - G0 A| / |A|, with A turned by the difference of the delays
                x, y = (part[k] if part[k].finite else _UNIT for part in nominal[0])
                for each in delay:
                    c, s = (
                        tape.computed([(w, each, ONE), (-w * nominal[1], ONE, ONE)], ONCE, f)
                        for f in (COS, SIN)
                    )
                    turned = [(_UNIT, a[0], c), (-_UNIT, a[1], s)], [(_UNIT, a[0], s), (_UNIT, a[1], c)]
                    a = tuple(tape.computed(terms, ONCE) for terms in turned)
                errors = (
                    tape.computed([(_UNIT, b[0], ONE), (-x, a[0], ONE), (y, a[1], ONE)], ONCE),
                    tape.computed([(_UNIT, b[1], ONE), (-x, a[1], ONE), (-y, a[0], ONE)], ONCE),
                )
                own.append(_output(tape, [(_UNIT, tape.computed(_squares(errors), ONCE), inverse)], SQRT))
            outputs.append(own)
        if not delay and tape.bilinear:
            parts = [
                [_output(tape, [(_UNIT, x, ONE)]) for x in (*b, *a)]
                for b, a in zip(above, below, strict=True)
            ]
            lo, hi = (
                np.zeros((2, len(parts), 2))
                if nominal is None
                else np.transpose([(x.lo, x.hi) for x in nominal[0]], (1, 2, 0))
            )
            kinds = np.array([[*own, -1][:3] for own in outputs])
            tape.quotients = Quotients(np.array(parts), kinds, Interval(lo, hi), nonlinear)
        return np.array(outputs).T

    def _reference_phase(self) -> Interval:
        """The phase of B / A at the reference, unwrapped so that it is continuous from low frequencies on."""
        top = self.frequencies.max() or 1.0
        low = self.frequencies.min(where=self.frequencies > 0, initial=top)
        grid = np.unique([*np.linspace(low / 10, top, 2000), *np.geomspace(low / 10, top, 2000)])
        orders = np.arange(len(self.model.denominator))
        powers = (
            (1j * grid[:, None]) ** orders[::-1] if self.continuous else np.exp(-1j * grid[:, None] * orders)
        )
        above, below = (powers @ each for each in self.values)
        unwrapped = np.interp(self.frequencies, grid, np.unwrap(np.angle(above * below.conj())))
        angles = Interval.of(self.sides[0].angle) - self.sides[1].angle
        return angles + PI * Interval.of(2 * np.round((unwrapped - angles.mid) / (2 * math.pi)))

    def notes(self) -> list[str]:
        boundary = "imaginary axis" if self.continuous else "unit circle"
        causes = (
            (self.pole, "pole", "the magnitude has no upper bound"),
            (self.zero, "zero", "the magnitude may be 0"),
        )
        return [
            f"A feasible model may have a {kind} on the {boundary} at the frequency "
            f"{_listed(self.frequencies[where])}. There {effect}, and the phase may be any."
            for where, kind, effect in causes
            if where.any()
        ]


def _listed(values: Floats) -> str:
    shown = ", ".join(f"{each:.4g}" for each in values[:4])
    return shown if len(values) <= 4 else f"{shown} and {len(values) - 4} more"
