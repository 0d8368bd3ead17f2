"""General min-max problems: a user's own game, the robust fit, and the two-stage method."""
