import pytest

import boundfit as bf


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """Compile the search's kernels first, so that no test's time limit is spent on that."""
    data = {"u": [1.0, 0.0, 1.0, -1.0, 0.0], "y": [0.0, 1.02, 0.47, 1.27, -0.4]}
    bf.Problem(data, "y[t] = a*y[t-1] + b*u[t-1]", parameters=["a", "b"], noise={"y": 0.05}).bounds(gap=0.5)
