"""Semidefinite programs: the clique-tree solver, Clarabel, and proofs from their duals."""
