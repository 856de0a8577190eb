"""Periodic orbits followed along a PATH, and their bifurcations."""
