"""One message for whatever a damaged file makes its reader raise."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from oe_replay_plugin._errors import ReplayError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a missing field, or one of the wrong kind, into a `ReplayError` that names `path`."""
    try:
        yield
    except ReplayError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ReplayError(
            f"{path} is damaged or in a form that cannot be read ({cause}). Restore it from a copy."
        ) from error
