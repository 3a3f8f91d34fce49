"""Models in files. docs/saving.md describes the format."""

from spatreg.persistence.saving import load, save

__all__ = ["load", "save"]
