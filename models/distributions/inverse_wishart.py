"""The older import path of ``covzoo.InverseWishart``."""

from covzoo.models.parts.inverse_wishart import InverseWishart

__all__ = ["InverseWishart"]
