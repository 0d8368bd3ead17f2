"""What `init` makes of each column: an output, an input, the time or nothing, and why."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.cli.clocks import Clock, clock_kind, is_called_time, words_of
from boundfit.errors import InputError
from boundfit.expr.parser import is_name
from boundfit.io import Found, Table
from boundfit.io.names import fold, listing, matches, quote

_INPUT_WORDS = {"u", "in", "input", "setpoint", "sp", "command", "cmd", "excitation"}
_OUTPUT_WORDS = {"y", "output", "response"}
_INDEX = re.compile(r"\d+|(?<=_)[a-zA-Z]$|(?<=[a-z])[A-Z]$")  # as in T1, tank_a and tankB
_LETTERS = ("abcdefgh", "xyz")  # a run of letters that serve as an index starts with a or x
_SURE = (Clock.NAMED, Clock.STAMPS)
_SHOWN = 8


@dataclass(eq=False)
class ColumnChoice:
    """A column, under a name that an equation can use."""

    name: str
    found: Found
    values: Floats
    """The values of all experiments in turn. Empty if the column cannot be read."""
    clock: Clock | None = None
    why: str = ""
    """The reason for its role, or for leaving it out. Empty until that is decided."""

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def changes(self) -> int:
        known = self.values[~np.isnan(self.values)]
        return int(np.count_nonzero(known[1:] != known[:-1]))

    def is_called(self, words: set[str]) -> bool:
        """Whether its name has one of these words.

        A word of one or two letters counts only at the start: `yEst` is called y, but `level_in_mm` is not
        called in.
        """
        own = words_of(self.name)
        return bool(own) and (own[0] in words or any(len(word) > 2 and word in words for word in own))


@dataclass
class Roles:
    columns: list[ColumnChoice]
    outputs: list[ColumnChoice]
    inputs: list[ColumnChoice] = field(default_factory=list)
    time: ColumnChoice | None = None

    def account(self) -> Iterator[str]:
        """A line for each choice. Every column is in one of them."""
        left = [each for each in self.columns if each not in (*self.outputs, self.time, *self.inputs)]
        time = [self.time] if self.time and self.time not in (*self.outputs, *self.inputs) else []
        yield from _lines("Output", self.outputs)
        yield from _lines("Input", self.inputs) if self.inputs else ["Input: none."]
        yield from _lines("Time", time)
        yield from _lines("Left out", left)


def _lines(role: str, columns: list[ColumnChoice]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for each in columns:
        label = each.found.key or each.name
        groups.setdefault(each.why, []).append(
            label if label == each.name else f"{each.name} = {quote(label)}" if each.count else quote(label)
        )
    for why, names in groups.items():
        yield f"{role}: {', '.join(names)}: {why.rstrip('.')}."


def choose_roles(
    tables: Sequence[Table], output: str | None, inputs: Sequence[str] | None, *, is_static: bool
) -> Roles:
    """Give each column a role. The user's `output` and `inputs` override every guess."""
    columns = _candidates(tables)
    if not any(each.found.key and (each.count or each.found.is_damaged) for each in columns):
        faults = "".join(f" {each.found.fault}" for each in columns[:3] if not each.found.is_text)
        raise InputError(f"{tables[0].source} has no named column of numbers.{faults}")
    given = [_named(name, columns, tables[0]) for name in inputs or ()]
    wanted = [] if output is None else _named_outputs(output, columns, tables[0])
    _mark_clocks(columns, is_static=is_static)
    _mark_unusable(columns, wanted)
    free = [each for each in columns if each not in given]
    roles = Roles(columns, wanted or [_output(free, tables[0].source)], given)
    for each in wanted:
        each.why = "named by --output"
    for first in list(roles.outputs):
        for each in _like_output(first, free, has_inputs=bool(given), is_static=is_static):
            each.why = f"it is named like {first.name}" + ", and is not among --output" * bool(wanted)
            roles.outputs += [each] * (not wanted)
    roles.outputs = wanted or [each for each in columns if each in roles.outputs]
    if inputs is None:
        roles.inputs = _inputs(roles, is_static=is_static)
    for each in columns if inputs is not None else ():
        if each not in roles.outputs:
            each.why = "named by --inputs" if each in given else each.why or "it is not among --inputs"
    for each in (*roles.outputs, *roles.inputs):
        if each.found.values is None:
            raise InputError(each.found.fault)
    roles.time = None if is_static else _time(roles)
    return roles


def _candidates(tables: Sequence[Table]) -> list[ColumnChoice]:
    first, *others = (table.survey() for table in tables)
    later = [{fold(each.key): each for each in survey} for survey in others]
    columns = []
    for found, name in zip(first, _model_names(first), strict=True):
        parts = [found]
        for table, survey in zip(tables[1:], later, strict=True):
            fault = f"{table.source} has no column {quote(found.key)}."
            parts.append(survey.get(fold(found.key), Found(found.key, found.title, None, fault=fault)))
        values = [part.values for part in parts if part.values is not None]
        if len(values) == len(parts):
            columns.append(ColumnChoice(name, found, np.concatenate(values)))
        else:
            faulty = next(part for part in parts if part.values is None)
            is_damaged = faulty.is_damaged or found.values is not None
            columns.append(ColumnChoice(name, replace(faulty, is_damaged=is_damaged), np.empty(0)))
    return columns


def _model_names(columns: Sequence[Found]) -> list[str]:
    """A column's own name if an equation can use it, or else one made from its words."""

    def name_from(label: str) -> str:
        label = re.sub(r"\(:,(\d+)\)|\((\d+),:\)|\((\d+)\)(?=\.)", r" \1\2\3 ", label)
        letters = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[][^#]*", " ", label))
        name = "_".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))
        return name if is_name(name) else f"x{name}" if is_name(f"x{name}") else "x"

    titles = Counter(fold(name_from(each.title)) for each in columns)
    taken, names = {fold(each.key) for each in columns if is_name(each.key)}, []
    for each in columns:
        name = each.key if is_name(each.key) else each.title
        if each.key and not is_name(each.key):
            name = stem = name_from(each.title if titles[fold(name_from(each.title))] == 1 else each.key)
            for k in range(2, len(columns) + 2):
                name = f"{stem}_{k}" if fold(name) in taken else name
            taken.add(fold(name))
        names.append(name)
    return names


def _named(name: str, columns: list[ColumnChoice], table: Table) -> ColumnChoice:
    usable = [each for each in columns if each.found.key]
    for labels in ([each.name for each in usable], [each.found.key for each in usable]):
        if len(found := matches(name, labels)) == 1:
            return usable[found[0]]
    if name in table:
        table.column(name)  # Says why, if the name is ambiguous or that of a matrix.
        return next(each for each in usable if each.found.key == table.key(name))
    raise InputError(
        f"{table.source} has no column '{name}'. The columns are {', '.join(each.name for each in usable)}."
    )


def _named_outputs(text: str, columns: list[ColumnChoice], table: Table) -> list[ColumnChoice]:
    """The column of this name, or else those that the text lists with commas between them."""
    names = [name.strip() for name in re.split(r",(?![^(\[]*[)\]])", text) if name.strip()]
    whole = not names or any(text == each.found.key for each in columns)
    return [_named(name, columns, table) for name in ([text] if whole else names)]


def _mark_clocks(columns: list[ColumnChoice], *, is_static: bool) -> None:
    readable = [each for each in columns if each.found.values is not None]
    for each in readable:
        if each.found.is_clock:
            each.clock = Clock.STAMPS
        elif is_called_time(each.found.title) and not is_static:
            each.clock = Clock.NAMED
    for is_lenient in (False, True):  # The weaker signs count only once the surer ones have found no time.
        is_first, has_time = True, not is_lenient or _has_time(readable)
        for each in readable:
            values = each.values if each.found.values is None else each.found.values
            each.clock = each.clock or clock_kind(
                each.found.title, values, is_first=is_first, has_time=has_time
            )
            has_time = has_time or _has_time([each])
            is_first = is_first and each.clock is not None
    for each in _signals_after_all(readable, is_static=is_static):
        each.clock = None
    for each in readable:
        if each.clock is not None:
            is_sure = each.clock in _SURE or not each.found.key
            each.why = each.clock.value + ("" if is_sure else ". If it is a signal, name it in --inputs")


def _has_time(columns: list[ColumnChoice]) -> bool:
    return any(each.clock not in (None, Clock.COUNTER) for each in columns)


def _signals_after_all(columns: list[ColumnChoice], *, is_static: bool) -> list[ColumnChoice]:
    """The columns that look like time but are taken as signals, since the model would lack one."""
    ramps = [each for each in columns if each.clock not in (None, Clock.COUNTER, *_SURE)]
    if is_static:  # A regressor is often set in even steps.
        return ramps + [each for each in columns if each.clock is Clock.COUNTER and each.name in ("x", "X")]
    signals = [each for each in columns if each.clock is None]
    if len(signals) > 1:
        return []
    if any(each.clock in _SURE for each in columns):
        return ramps[-(2 - len(signals)) :]
    has_y = any(each.is_called(_OUTPUT_WORDS) for each in signals)
    is_output = not has_y and (not signals or columns[-1].clock is Clock.STEADY)  # an integrator's ramp
    return [each for each in ramps if each is columns[-1] and is_output]


def _mark_unusable(columns: list[ColumnChoice], outputs: list[ColumnChoice]) -> None:
    """Say why a column can have no role."""
    for each in columns:
        if not each.found.key:
            each.why = each.why or "it has no name. Give it one with --columns"
        elif each.found.values is None and (not each.found.is_damaged or is_called_time(each.found.title)):
            each.why = "it holds text" if each.found.is_text else _reason(each.found)
    signals = [each for each in columns if not each.why and each.count]
    output = next(iter(outputs or [each for each in signals if each.name == "y"]), None)
    lengths = Counter(len(each.values) for each in columns if each.count > 1)
    longest = max(lengths, key=lambda length: (lengths[length] > 1, length), default=1)
    length = len(output.values) if output else longest
    fullest = max((each.count for each in signals if len(each.values) == length), default=0)
    for each in columns:
        if each.count and len(each.values) != length:
            each.clock, each.why = None, f"its length is {len(each.values):,}, and the record's {length:,}"
        elif each in signals and each not in (output, *outputs) and 2 * each.count < fullest:
            each.why = f"it has a value in only {each.count:,} of {length:,} rows"


def _reason(found: Found) -> str:
    """The reader's message, shortened where it opens with the file and the column."""
    return re.sub(rf"^[^,]*: (?:the column )?{re.escape(quote(found.key))} ", "it ", found.fault)


def _output(columns: list[ColumnChoice], source: str) -> ColumnChoice:
    signals = [each for each in columns if not each.why]
    for why, found in (
        ("it is called y", [each for each in signals if each.name == "y"]),
        ("it is named as an output", [each for each in signals if each.is_called(_OUTPUT_WORDS)]),
    ):
        if found:
            found[0].why = why
            return found[0]
    if not signals:
        reasons = "".join(f" {line}" for line in _lines("Left out", columns[:_SHOWN]))
        raise InputError(f"{source} has no column that can be the output.{reasons} Choose one with --output.")
    chosen = max(reversed(signals), key=_likeness_to_output)
    later = [each.name for each in signals[signals.index(chosen) + 1 :]]
    chosen.why = "it is the last signal" + (f" but for {listing(later)}, more like an input" if later else "")
    return chosen


def _likeness_to_output(column: ColumnChoice) -> tuple[bool, ...]:
    """A sort key. A column is less like an output if it is named as an input or held at a few levels."""
    is_unknown = column.found.is_damaged
    is_held = 20 * column.changes <= column.count and len(np.unique(column.values)) <= 5
    return is_unknown or column.changes > 0, not column.is_called(_INPUT_WORDS), is_unknown or not is_held


def _like_output(
    output: ColumnChoice, columns: list[ColumnChoice], *, has_inputs: bool, is_static: bool
) -> list[ColumnChoice]:
    """The further outputs: the signals whose names differ from the output's only by an index, as T1 and T2.

    There are none if no other signal would be left as an input, as with the channels of an oscilloscope. Nor
    in a static model, whose regressors are often numbered, unless the names are those of outputs.
    """
    signals = [each for each in columns if not each.why and each.changes]
    is_called = output.is_called(_OUTPUT_WORDS)
    stem, index = _indexed(output.name)
    found = [
        each
        for each in signals
        if _indexed(each.name)[0] == stem
        and (is_called or _likeness_to_output(each) >= _likeness_to_output(output))
    ]
    indices = [index, *(_indexed(each.name)[1] for each in found)]
    letters = "".join(sorted(indices)) if all(map(str.isalpha, indices)) else None
    numbered = all(each.isdigit() or (is_called and not each) for each in indices)
    # In a MATLAB example, uA and yA are one experiment, and uB and yB another.
    paired = is_called and any(each.is_called({"u"}) and each.name[1:] == output.name[1:] for each in columns)
    lettered = letters is not None and not paired and any(run.startswith(letters) for run in _LETTERS)
    has_role = is_called or (not is_static and (has_inputs or len(signals) > len(found)))
    return found if (numbered or lettered) and has_role else []


def _indexed(name: str) -> tuple[str, str]:
    """A name without its last index, and that index.

    >>> _indexed("Temp_2_degC"), _indexed("tank_a"), _indexed("T_ext")
    (('temp__degc', '2'), ('tank', 'a'), ('t_ext', ''))
    """
    found = list(_INDEX.finditer(name))
    last = next(reversed([each for each in found if each[0].isdigit()] or found), None)
    if last is None:
        return name.lower(), ""
    return (name[: last.start()] + name[last.end() :]).lower().strip("_"), last[0].lower()


def _inputs(roles: Roles, *, is_static: bool) -> list[ColumnChoice]:
    signals = [each for each in roles.columns if not each.why]
    is_y = roles.outputs[0].is_called({"y"})
    outputs = {each.name[1:] for each in signals if is_y and each.is_called({"y"})}
    for each in signals:
        if is_y and each.is_called({"y"}):
            each.why = "it is named as another output"
        elif each.is_called({"u"}) and each.name[1:] in outputs and not each.name[-1].isdigit():
            each.why = f"it goes with y{each.name[1:]}"
    signals = [each for each in signals if not each.why]
    readable = [each for each in signals if each.count]
    # With no better column, a damaged one is taken so that its fault is reported.
    inputs = [each for each in readable if each.changes] or signals[:1]
    for each in signals:
        if each not in inputs:
            each.why = each.found.fault or "it is constant, so the offset stands for it"
        elif not each.changes:
            each.why = "it is the only other signal. Being constant, it cannot be told from the offset"
        elif clock_kind("", each.values):
            each.why = "it moves as evenly as time, but is taken for a ramp. If it is none, set --inputs"
        elif (
            all(_likeness_to_output(each)) and words_of(each.name)[:1] == words_of(roles.outputs[0].name)[:1]
        ):
            each.why = "its name starts like the output's. If it is an output too, list both in --output"
        else:
            each.why = "neither the output nor time"
    if is_static and not inputs:
        clocks = [each for each in roles.columns if each.clock and each.found.key and not each.found.is_clock]
        inputs = [each for each in clocks if each not in roles.outputs][-1:]
        for each in inputs:
            each.why = (
                "it looks like time or a counter, but a static model needs a regressor and has no other"
            )
    return inputs


def _time(roles: Roles) -> ColumnChoice | None:
    """The column that is most surely the time. One that seldom changes is taken last."""
    used = (*roles.outputs, *roles.inputs)
    clocks = [
        (2 * each.changes < each.count, list(Clock).index(each.clock), not each.found.key, i)
        for i, each in enumerate(roles.columns)
        if each.clock
        and (each.found.key or each.found.is_clock)
        and (each not in used or each.clock is Clock.NAMED)
    ]
    best = roles.columns[min(clocks)[-1]] if clocks else None
    return best if best and best.found.key else None  # if the best has no name, a lesser one would mislead
