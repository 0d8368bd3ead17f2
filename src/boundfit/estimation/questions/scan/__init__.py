"""Chooses the structure of a named model, and finds the least error bounds that it needs.

A *structure* is a family of models with its orders and, for `narx` and `noe`, its terms. Its *factor* is the
multiple of the stated error bounds at which some model first fits. Structures are compared by least squares
(`fits`, `choice`), and proposed by `orders`, `delays` and `terms`. The best of them then get a factor
(`factors`). Start reading at `scan` in `scanner.py`. Only the factors are guaranteed; the rest is heuristic.
"""
