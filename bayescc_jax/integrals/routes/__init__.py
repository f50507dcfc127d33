"""Ways from an imputation model to the linear predictor. Each cohort takes the fastest that is valid."""
