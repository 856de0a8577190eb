"""The one place that steps time. `integrate` states the contract that everything else here meets."""
