"""Per-sample inputs: phenotype and covariate tables, and regenie's predictions."""
