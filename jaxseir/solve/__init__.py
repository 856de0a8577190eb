"""The one place that steps time."""
