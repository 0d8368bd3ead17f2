"""Soundness campaigns: random problems whose true parameters are known exactly."""
