"""Models, noise and estimators. Each estimator only states a program."""
