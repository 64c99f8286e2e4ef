"""One self-contained HTML page about a model, a decode or a live log."""

from .document import write_report
from .subject import Subject, gather

__all__ = ["Subject", "gather", "write_report"]
