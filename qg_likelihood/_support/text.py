"""Text for people to read."""

import shlex
from collections.abc import Sequence
from pathlib import Path


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Align the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    ]
    return "\n".join(line.rstrip() for line in lines)


def shell(*words: object) -> str:
    """A command for the user to paste, quoted so that each word arrives as it is."""
    return shlex.join(
        f"./{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
        for word in words
    )


def one_line(text: str) -> str:
    """Text for a comment: line breaks and what cannot be printed become escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def first_few(items: Sequence[object], most: int) -> str:
    """A list for a message, cut short if it is long."""
    return ", ".join(map(str, items if len(items) <= most else [*items[:most], ".."]))
