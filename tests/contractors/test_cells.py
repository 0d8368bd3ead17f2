import numpy as np

from boundfit.arith.taylor import ERROR, FIRST, HIGH, LOW, SECOND, SLOPES, USED, Shape
from boundfit.contractors.cells import Aims, Visits, visit_cells
from boundfit.program.tape import Rows


def test_a_cutoff_that_empties_a_cell_leaves_the_bounds_of_the_other_objectives():
    """Only the points above that cutoff are ruled out. In each cell here, 0 meets all rows."""
    shape, random, count, rows = Shape.of(2, 2, 2), np.random.default_rng(0), 3000, 8
    forms = np.zeros((count, rows + 2, shape.errors + shape.scored))
    forms[:, :, SLOPES : shape.errors] = random.normal(size=(count, rows + 2, 5)) * [1, 1, 0.1, 0.1, 0.1]
    forms[:, :, FIRST] = np.abs(forms[:, :, SLOPES : SLOPES + 2]).sum(axis=2)
    forms[:, :, SECOND] = np.abs(forms[:, :, SLOPES + 2 : shape.errors]).sum(axis=2)
    forms[:, :, [ERROR, LOW, HIGH, USED]] = 1e-12, -99, 99, shape.errors
    ones, cells = np.ones(rows), np.zeros((count, 2, SLOPES + 2))
    cells[:, :, LOW], cells[:, :, HIGH], cells[:, :, SLOPES:] = -1, 1, np.eye(2)
    limits = Rows(np.arange(rows), ones, 0.2 * ones, 0 * ones, ones, np.full(rows, -1), 0, 0)
    aims = Aims(
        np.array([rows, rows + 1]), np.ones(2), np.array([0.6, 200.0]), np.ones(2), np.array([0.6, 200.0]), 12
    )
    visits = Visits.of(cells, np.full((count, 2), np.inf), shape)
    visit_cells(forms, np.ones(count, dtype=np.bool_), shape, limits, aims, 2, visits)
    assert (visits.bounds[:, 0] == -np.inf).any()
    assert (visits.bounds[:, 1] >= 0).all()
