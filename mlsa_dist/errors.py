"""The errors that reach users. The command line prints each without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class MlsaError(Exception):
    """Work could not be done. Exit status 1."""


class InputError(MlsaError, ValueError):
    """A study, setting, store or cluster is wrong, and no work was started. Exit status 2."""


class ModelError(InputError):
    """A user's function cannot be run or compiled."""


class SampleError(MlsaError):
    """A replica has no result, because a sample is not finite or a chain diverged."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = sorted(choices)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."
