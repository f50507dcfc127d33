"""From a formula's text to terms: named columns of a design, which can be computed again for new rows."""
