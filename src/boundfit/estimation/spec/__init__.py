"""A problem as the user states it: model, priors, noise and named families. Start with `statement`."""
