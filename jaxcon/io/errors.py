"""What can be wrong with a file."""

from jaxcon.core.memory import host_capacity


class FileError(ValueError):
    """A file is damaged, or holds something that jaxcon cannot take. The message is one line.

    Examples:
        >>> import tempfile
        >>> import jaxcon as jc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     open(f"{folder}/empty.mps", "w").close()
        ...     try:
        ...         jc.io.load(f"{folder}/empty.mps")
        ...     except jc.io.FileError as error:
        ...         print("empty.mps" in str(error))
        True
    """


def check_size(what: str, size: int) -> None:
    """Refuse a declared number of bytes that the host could not hold."""
    if size > host_capacity():
        raise FileError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has "
            f"{host_capacity() / 1e9:,.1f} GB."
        )
