"""What may happen by chance: fade-out, large outbreaks, and the spread of cases."""
