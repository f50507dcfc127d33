"""The classical estimators, on arrays."""
