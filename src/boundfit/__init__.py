"""Parameter estimation with guaranteed error bounds."""
