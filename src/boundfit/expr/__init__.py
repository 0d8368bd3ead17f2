"""Polynomials, the expression parser, intervals and the program type."""
