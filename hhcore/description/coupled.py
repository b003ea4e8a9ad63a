"""The import path of `CoupledCell` in the pickles that releases have saved."""

from .cell import CoupledCell

__all__ = ["CoupledCell"]
