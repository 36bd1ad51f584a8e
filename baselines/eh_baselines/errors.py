"""Why a solver gave no answer, or an unfinished one."""

import math


class NotApplicableError(ValueError):
    """The baseline or bound does not cover this model. The message says why."""


class TooLargeError(NotApplicableError):
    """The problem is past a stated size limit."""


class ConvergenceWarning(UserWarning):
    """A solver stopped at a limit. What it returned is valid, but may not be the best."""


def check_size(what: str, size: float, limit: float, advice: str = "") -> None:
    if size > limit:
        shown = f"{size:,.0f}" if size < 1e15 else f"about 1e{math.log10(size):.0f}"
        raise TooLargeError(f"{what}: {shown}, past the limit of {limit:,.0f}{'; ' if advice else ''}{advice}")
