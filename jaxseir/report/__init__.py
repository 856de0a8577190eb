"""Stored results as one page for a reader who has no Python. Nothing here computes, or runs a model's code."""
