"""How the cells of a tape are laid out."""

import numpy as np

from boundfit import Problem
from boundfit.api.problem import source_of
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import simulation_model
from boundfit.search.visits import Layout


def test_the_first_cell_is_finite_though_a_coefficient_has_no_bound():
    """No split or contraction would shrink an infinite cell."""
    problem = Problem(
        {"u": [1.0, 0.0, 1.0, -1.0, 0.0], "y": [0.0, 1.02, 0.47, 1.27, -0.4]},
        "y[t] = (1 - 1/a)*y[t-1] + c*y[t-2] + u[t-1]",
        parameters={"a": [0, 10], "c": [-1, 1]},
        noise={"y": 0.05},
    )
    tape = simulation_model(Translation(source_of(problem).statement)).simulated().transcription.tape()
    layout = Layout.of(tape, tape.coordinates[:2], None, None)
    assert layout.recurrences
    assert np.isfinite(layout.root).all()
