"""The release, which saved models also record."""

__version__ = "0.1.0"
