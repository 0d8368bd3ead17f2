"""Forces the choice of engines, which the public interface leaves to the table of strategies."""

from contextlib import contextmanager
from unittest.mock import patch

from boundfit.estimation.sets.feasible_set import FeasibleSet


@contextmanager
def only(*engines):
    """Meanwhile every feasible set uses these engines, for each objective that one of them can answer."""
    original = FeasibleSet.__init__

    def forced(self, *arguments, **keywords):
        original(self, *arguments, **{**keywords, "engines": engines})

    with patch.object(FeasibleSet, "__init__", forced):
        yield
