"""Models for the expensive covariates given the cheap ones, driven by Gaussian noise."""
