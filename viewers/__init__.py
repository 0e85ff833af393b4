"""Scipion viewers. They draw from a run's files with the command line's plotting code, and need no engine."""

from .compare import SpectralChainCompareViewer
from .embedding import SpectralChainEmbeddingViewer
from .fit import SpectralChainFitViewer
from .maps import SpectralChainMapsViewer
from .measure import SpectralChainMeasureViewer
from .trajectory import SpectralChainTrajectoryViewer

__all__ = [
    "SpectralChainCompareViewer",
    "SpectralChainEmbeddingViewer",
    "SpectralChainFitViewer",
    "SpectralChainMapsViewer",
    "SpectralChainMeasureViewer",
    "SpectralChainTrajectoryViewer",
]
