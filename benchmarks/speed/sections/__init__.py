"""Measurements of the package. Each takes a `Job` and returns figures that JSON can hold."""
