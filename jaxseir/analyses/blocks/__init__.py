"""Work that is cut into blocks, which go to cores, cards or a cluster, and are kept as they finish."""
