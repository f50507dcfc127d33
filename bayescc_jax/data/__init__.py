"""From files, tables and formulas to a cohort of arrays."""
