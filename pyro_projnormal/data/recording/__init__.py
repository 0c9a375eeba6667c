"""A recording from a text file, however it was saved."""

from .reader import read_recording

__all__ = ["read_recording"]
