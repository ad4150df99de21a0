"""The release. Saved results record it, and a recheck tells those of earlier releases by it."""

__version__ = "0.3.0"
