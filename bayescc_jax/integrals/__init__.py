"""The expectation over one person's unmeasured values, and the choice of a method for it."""
