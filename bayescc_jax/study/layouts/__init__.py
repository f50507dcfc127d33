"""Signs that a table is not one row for each member of a cohort. Each file knows one kind of layout.

They only find; `study.sampling_checks` decides what a finding means for the method, and words it.
"""
