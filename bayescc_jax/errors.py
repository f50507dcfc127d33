"""The errors and warnings that users can catch."""


class DataError(ValueError):
    """The data, formula or model cannot be fitted. The message says where, and what to do."""


class DataWarning(UserWarning):
    """The data can be fitted, but may not mean what was intended."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted. The message says what to do."""
