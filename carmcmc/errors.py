"""The errors and warnings that carmcmc raises on purpose."""

import inspect
import warnings


class InputError(ValueError):
    """Bad input. The message names the bad value, where it is, and the remedy."""


class InputWarning(UserWarning):
    """Input that was used, but was changed, partly dropped, or says too little."""


class ConvergenceWarning(UserWarning):
    """A fit whose draws should not be trusted yet. The message says what to try."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning at the user's own line, however deep in the package its cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("carmcmc", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
