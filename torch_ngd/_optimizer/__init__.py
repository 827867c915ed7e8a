"""The front end for a closure: `NGD`."""

from .ngd import NGD

__all__ = ["NGD"]
