"""Scipion's plugin manager needs a setup.py. It also maps protocols/ and viewers/ into the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["spectralchain*"]), "spectralchain.protocols", "spectralchain.viewers"],
    package_dir={
        "spectralchain": "spectralchain",
        "spectralchain.protocols": "protocols",
        "spectralchain.viewers": "viewers",
    },
    package_data={"spectralchain": ["data/*", "templates/*", "protocols.conf", "logo.png", "py.typed"]},
)
