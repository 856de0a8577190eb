"""One package for each verb, with its options, its driver and its result."""
