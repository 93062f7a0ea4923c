"""The errors that callers tell apart."""


class NoGuaranteeError(ValueError):
    """A ``ValueError``: no finite return can be promised. Its message says what would help.

    Example:
        >>> try:
        ...     PhiDivergence([0], [1], "variation", radius=1).kappa(0.1)
        ... except NoGuaranteeError:
        ...     print("the set is too large")
        the set is too large
    """
