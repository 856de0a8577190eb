"""Files as people publish them: case counts, covariates and contact matrices."""
