"""`init`: a config proposed from a part of a recording, with the reason for each choice."""

from .proposing import Proposal, propose

__all__ = ["Proposal", "propose"]
