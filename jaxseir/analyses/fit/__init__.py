"""Fit a scenario to a series of counts."""
