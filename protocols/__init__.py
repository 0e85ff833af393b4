"""Scipion protocols. They run on Python 3.8 and never import the engine: they start it as a program."""

from .compare import ProtSpectralChainCompare
from .embed import ProtSpectralChainEmbed
from .export import ProtSpectralChainExport
from .fit import ProtSpectralChainFit
from .maps import ProtSpectralChainMaps
from .measure import ProtSpectralChainMeasure
from .model import ProtSpectralChainModel
from .simulate import ProtSpectralChainSimulate
from .tilts import ProtSpectralChainTilts

__all__ = [
    "ProtSpectralChainCompare",
    "ProtSpectralChainEmbed",
    "ProtSpectralChainExport",
    "ProtSpectralChainFit",
    "ProtSpectralChainMaps",
    "ProtSpectralChainMeasure",
    "ProtSpectralChainModel",
    "ProtSpectralChainSimulate",
    "ProtSpectralChainTilts",
]
