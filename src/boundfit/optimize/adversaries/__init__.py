"""Adversaries whose set does not depend on the decision: those of robust fits and of general games."""
