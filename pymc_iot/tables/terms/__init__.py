"""From columns to covariates: a formula's syntax, its arithmetic, and the recipe that is saved."""
