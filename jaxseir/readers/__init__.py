"""Files as people publish them: case counts, covariates, pyramids, matrices, places, campaigns and models."""
