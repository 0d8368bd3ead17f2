"""LP and SDP solvers, and the safe bound from a dual solution."""
