"""Expressions: from the user's text to a tree, and from the tree to polynomials with exact coefficients.

Start with `parser` and `syntax`. `functions` is the one table of functions, and `lifting` gives each
function value a name, so that `expansion` can multiply out the rest.
"""
