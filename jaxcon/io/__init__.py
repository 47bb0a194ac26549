"""Problems and solutions in files."""

from jaxcon.io.errors import FileError
from jaxcon.io.files import load, read_mps, save
from jaxcon.io.mps import Model

__all__ = ["FileError", "Model", "load", "read_mps", "save"]
