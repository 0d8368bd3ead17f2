"""The two-stage method: a polynomial above the worst case, and then its minimum."""
