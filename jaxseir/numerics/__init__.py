"""Newton's method, descent and dominant eigenvalues. Nothing here knows about epidemics."""
