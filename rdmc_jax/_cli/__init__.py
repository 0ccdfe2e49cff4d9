"""The `rdmc` command and its job files. Only `main` is for use outside."""

from .commands import main

__all__ = ["main"]
