"""Single numbers of a scenario as pure JAX functions, for a user or an optimiser to differentiate."""
