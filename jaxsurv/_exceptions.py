"""The library's one error and one warning."""


class DataError(ValueError):
    """The data, formula or settings cannot be used. The message says why, and what to do."""

    __module__ = "jaxsurv"


class FitWarning(UserWarning):
    """The fit needs a second look. Its summary repeats the message."""

    __module__ = "jaxsurv"
