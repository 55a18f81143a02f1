"""How well each study can stand for the target."""

from .checks import Diagnostics

__all__ = ["Diagnostics"]
