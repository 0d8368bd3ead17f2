import numpy as np
import pytest


def _satisfies(program, point, excluded=(), tolerance=1e-9):
    point = np.asarray(point, dtype=float)
    free = np.isin(program.outliers.groups, excluded) if program.outliers else np.zeros(program.size, bool)
    fine = (free | ((program.box.lo - tolerance <= point) & (point <= program.box.hi + tolerance))).all()
    for constraint in program.constraints:
        value = constraint.batch.evaluate(point)
        inside = (constraint.range.lo - tolerance <= value) & (value <= constraint.range.hi + tolerance)
        fine &= (inside if constraint.groups is None else inside | np.isin(constraint.groups, excluded)).all()
    for ball in program.balls:
        offsets = (point[ball.variables] - ball.centre)[~free[ball.variables]]
        fine &= np.linalg.norm(offsets) <= ball.radius + tolerance
    return bool(fine)


@pytest.fixture
def satisfies():
    """Whether a point lies in a program, by the definition of a program."""
    return _satisfies
