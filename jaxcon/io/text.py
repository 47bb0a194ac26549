"""A file's text as a stream, whatever its encoding and line ends."""

import io
from collections.abc import Iterator
from typing import IO

from jaxcon.io.errors import LONGEST_LINE, FileError

# A byte that is not UTF-8 stands for its Latin-1 letter. DOS ends a file with the last character.
_LETTERS = {0xDC00 + byte: byte for byte in range(128, 256)}
_LETTERS |= dict.fromkeys((0xDCA0, 0xA0, 0x1A), ord(" "))


def blocks(file: IO[bytes]) -> Iterator[str]:
    """The text from its start, in pieces that each hold whole lines without the last line end."""
    import webencodings  # here, so that `bench device` and the demo run without it

    decoder = webencodings.IncrementalDecoder("utf-8", "surrogateescape")
    newlines, rest = io.IncrementalNewlineDecoder(decoder, translate=True), ""
    file.seek(0)
    while True:
        data = file.read(LONGEST_LINE)
        try:
            text = rest + newlines.decode(data, final=not data).translate(_LETTERS)
        except UnicodeDecodeError as error:
            raise FileError(f"the text is truncated or damaged ({error.reason}).") from None
        if len(text.partition("\n")[0]) > LONGEST_LINE:
            raise FileError(f"a line has over {LONGEST_LINE:,} characters: {text[:30]!a}.")
        if not data:
            yield text
            return
        whole, ended, rest = text.rpartition("\n")
        if ended:
            yield whole
