"""The look that all figures share, and saving them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qg_likelihood._support.files import atomic_write
from qg_likelihood.errors import InputError

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
PURPLE, ORANGE, SKY = "#CC79A7", "#E69F00", "#56B4E9"

#: A form has this colour in every figure.
FORM_COLOURS = {
    "gaussian": BLUE,
    "gaussian_at_theta": SKY,
    "quasi_gaussian": RED,
    "saddlepoint": GREEN,
    "tilted": ORANGE,
}
#: For curves that belong to no one form.
_OTHER_COLOURS = "#000000", PURPLE, "#888888"
_DASHES = "-", "--", ":", "-."

# LaTeX's look, without needing LaTeX.
STYLE: Any = {
    "font.family": "STIXGeneral",
    "font.size": 12,
    "mathtext.fontset": "stix",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "pdf.fonttype": 42,
}


@contextmanager
def figure(
    paths: Path | Sequence[Path],
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float],
    **grid: Any,
) -> Iterator[Any]:
    """Yield the axes of a new figure, and save it afterwards."""
    with mpl.rc_context(STYLE):
        fig = Figure(figsize=size, layout="constrained")
        yield fig.subplots(rows, columns, **grid)
        for path in [paths] if isinstance(paths, Path) else paths:
            save(fig, path)
            fig.set_layout_engine("none")  # the next file can use the same layout


def line_styles(forms: Sequence[str | None]) -> list[tuple[str, str]]:
    """The colour and the dashes of a curve for each of these forms.

    Curves of one form are told apart by their dashes, for as long as those last.
    """
    others = cycle((colour, dashes) for dashes in _DASHES for colour in _OTHER_COLOURS)
    styles = []
    for i, form in enumerate(forms):
        if form and (repeat := forms[:i].count(form)) < len(_DASHES):
            styles.append((FORM_COLOURS[form], _DASHES[repeat]))
        else:
            styles.append(next(others))
    return styles


def as_text(text: str) -> str:
    """Keep matplotlib from reading a user's name or path as mathematics."""
    return text.replace("$", r"\$")


def as_symbol(name: str) -> str:
    """A parameter's name in TeX: ``A_F`` gets a subscript, and ``k_cut_off`` stays text."""
    if re.fullmatch(r"[A-Za-z]\d*(_[A-Za-z\d])?", name):
        return name
    return r"\mathrm{" + re.sub(r"([_$%#{} ])", r"\\\1", name) + "}"


def check_format(path: Path) -> str:
    """The image format that a file's ending names."""
    ending = path.suffix[1:].lower()
    if ending not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no image format; end it in .png, .pdf or .svg.")
    return ending


def save(fig: Figure, path: Path) -> None:
    """Write a figure atomically."""
    ending = check_format(path)
    with atomic_write(path, overwrite=True) as file:
        try:
            fig.savefig(file, format=ending, dpi=150, bbox_inches="tight")
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"cannot draw {path}. Use .png or .pdf, and only TeX that matplotlib knows "
                f"in the labels. It said: {error}"
            ) from error
