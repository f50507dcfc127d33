"""How well a fit predicts its own cohort: concordance and calibration."""
