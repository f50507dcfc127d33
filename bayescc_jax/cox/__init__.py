"""Risk sets and the Cox partial likelihood."""
