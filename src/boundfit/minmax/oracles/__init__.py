"""Adversaries whose set does not depend on the decision: those of centres, fits and general games."""
