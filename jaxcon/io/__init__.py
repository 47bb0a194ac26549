"""Problems and solutions in files.

Examples:
    >>> import tempfile
    >>> import jaxcon as jc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.io.save(f"{folder}/lp.npz", jc.QP(None, [1.0, 2.0], x_lower=0))
    ...     print(jc.io.load(f"{folder}/lp.npz").n)
    2
"""

from jaxcon.io.errors import FileError
from jaxcon.io.files import load, read_mps, save
from jaxcon.io.mps import Model

__all__ = ["FileError", "Model", "load", "read_mps", "save"]
