"""The one place that steps time. Begin with `integrate`, which states the contract that everything else here meets."""
