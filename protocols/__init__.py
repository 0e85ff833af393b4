"""Scipion protocols. They run on Python 3.8 and never import the engine: they start it as a program."""

from .embed import ProtSpectralChainEmbed
from .export import ProtSpectralChainExport
from .fit import ProtSpectralChainFit
from .model import ProtSpectralChainModel
from .simulate import ProtSpectralChainSimulate

__all__ = [
    "ProtSpectralChainEmbed",
    "ProtSpectralChainExport",
    "ProtSpectralChainFit",
    "ProtSpectralChainModel",
    "ProtSpectralChainSimulate",
]
