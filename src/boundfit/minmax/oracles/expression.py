"""Rows with their auxiliary variables written out, as functions of a few free variables each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.arith.affine import Form
from boundfit.arith.arrays import Ints
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Definition


class Expression:
    """The way from the free variables in `scope` to the slots of rows that have these `variables`."""

    def __init__(self, variables: Ints, functions: Sequence[Definition]) -> None:
        self._leaves: dict[bytes, Ints] = {}
        self._steps: dict[bytes, tuple[Definition, list[PolynomialBatch], list[bytes]]] = {}
        self._slots = [self._visit(column, functions) for column in variables.T]
        self.scope: Ints = np.array(list(self._leaves.values())).reshape(-1, len(variables)).T

    def _visit(self, column: Ints, functions: Sequence[Definition]) -> bytes:
        key = column.tobytes()
        if key not in self._steps:
            definition = next((each for each in functions if column[0] in each.variables), None)
            if definition is None:
                self._leaves[key] = column
            else:
                arguments = [
                    each.take(np.searchsorted(definition.variables, column)) for each in definition.arguments
                ]
                inputs = [self._visit(each, functions) for each in arguments[0].variables.T]
                self._steps[key] = definition, arguments, inputs
        return key

    def __call__(self, batch: PolynomialBatch, leaves: Sequence[Form]) -> Form:
        """The rows of `batch`, from forms for the scope whose first axis is the row."""
        values, axes = dict(zip(self._leaves, leaves, strict=True)), leaves[0].centre.ndim
        for key, (definition, arguments, inputs) in self._steps.items():
            slots = [values[name] for name in inputs]
            values[key] = definition.apply([_polynomial(each, slots, axes) for each in arguments])
        return _polynomial(batch, [values[name] for name in self._slots], axes)


def _polynomial(batch: PolynomialBatch, slots: Sequence[Form], axes: int) -> Form:
    total, symbols = None, slots[0].slopes.shape[-1]
    for term, powers in enumerate(batch.exponents):
        value = Form.of(batch.coefficients[(slice(None), term, *(None,) * (axes - 1))], symbols)
        for slot in np.repeat(np.arange(len(powers)), powers).tolist():
            value = value * slots[slot]
        total = value if total is None else total + value
    assert total is not None
    return total
