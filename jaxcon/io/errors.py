"""What can be wrong with a file."""

from jaxcon.core.memory import host_capacity

# docs/files.md states these. Real problems pack by a factor of 50 at most, but for their zeros.
LONGEST_LINE, LONGEST_AXIS = 2**20, 2 * 10**7
MOST_PACKING = 200
# What any file may unpack to besides that: as text, as other data, and by its arrays' headers.
SPARE_TEXT, SPARE_DATA, SPARE_ARRAYS = 2**26, 2**28, 2**32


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


def check_size(what: str, size: int, stored: int, spare: int) -> None:
    """Refuse a number of bytes that the host could not hold, or that so few `stored` should not."""
    if size > host_capacity():
        raise FileError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has "
            f"{host_capacity() / 1e9:,.1f} GB."
        )
    if size > spare + MOST_PACKING * stored:
        raise FileError(
            f"{what} would take {size / 1e6:,.0f} MB or more from {stored / 1e6:,.1f} MB, and the "
            f"limit is {MOST_PACKING} times that plus {spare // 2**20:,} MB. Store it unpacked."
        )
