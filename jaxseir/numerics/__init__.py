"""Roots, continuation, minimisation, dominant eigenvalues and random numbers. Nothing here knows about epidemics."""
