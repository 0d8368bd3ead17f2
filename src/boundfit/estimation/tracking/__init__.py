"""The feasible set, row by row. Start with `history`; `regression` is its short cut for linear models."""
