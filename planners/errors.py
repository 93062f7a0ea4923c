"""The errors that callers tell apart."""


class NoGuaranteeError(ValueError):
    """No finite return can be promised at this risk level."""
