"""Refusing a text table that is too large, before any of it is parsed or kept."""

from pathlib import Path

import numpy as np

from qg_likelihood._support import limits
from qg_likelihood._support.files import read_pieces

_REMEDY = "Save it with numpy.save as a .npy file, or split it."
_AS_SPACES = bytes.maketrans(b"\t\r\n,;", b"     ")


def check_size(path: Path) -> None:
    """Count the lines and cells as the file is unpacked, and stop at the first too many."""
    feeds = returns = words = delimiters = line = 0
    for piece in read_pieces(path):
        piece = piece.replace(b"\0", b"")  # which leaves the digits of UTF-16
        feeds, returns = feeds + piece.count(b"\n"), returns + piece.count(b"\r")
        limits.check(
            max(feeds, returns), limits.TEXT_LINES, f"the lines in {path}", _REMEDY
        )

        end = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        line = len(piece) + (line if end < 0 else -1 - end)
        limits.check(
            line, limits.TEXT_LINE_BYTES, f"the bytes in a line of {path}", _REMEDY
        )

        blank = np.frombuffer(piece.translate(_AS_SPACES), np.uint8) == ord(" ")
        words += int(np.count_nonzero(blank[1:] > blank[:-1]))
        delimiters += max(map(piece.count, (b",", b";", b"\t")))  # cells may be empty
        limits.check(
            max(words, delimiters), limits.TEXT_CELLS, f"the cells in {path}", _REMEDY
        )
