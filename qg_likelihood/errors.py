"""The exceptions raised for input that cannot be used."""


class InputError(ValueError):
    """Bad input. The message names the place and the remedy."""


class BoundsError(InputError):
    """A vector that is not a correlation function: a lag lies outside its bounds.

    Attributes
    ----------
    lag : int
        The first lag outside its bounds.
    interval : (float, float)
        The open interval that the earlier lags allow for ξ at that lag.
    """

    lag: int
    interval: tuple[float, float]
