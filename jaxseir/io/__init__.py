"""Scenario files, model files and result files."""
