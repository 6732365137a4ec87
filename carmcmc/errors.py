"""The errors and warnings that carmcmc raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the bad value, where it is, and the remedy."""


class InputWarning(UserWarning):
    """Input that was used, but was changed, partly dropped, or says too little."""


class ConvergenceWarning(UserWarning):
    """A fit whose draws should not be trusted yet. The message says what to try."""
