"""One forcing period: the disease-free orbit, invasion, monodromy and critical values."""
