"""Bands on the output at new data, over all feasible models. Start with `method`."""
