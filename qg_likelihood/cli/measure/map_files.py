"""Which files and flags of ``measure`` make up each HEALPix map."""

import itertools
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qg_likelihood._support.files import find
from qg_likelihood._support.text import shell
from qg_likelihood.errors import InputError
from qg_likelihood.fields.binned.sky_map import FRAMES, SkyMap
from qg_likelihood.readers.healpix import MapFile, open_map, read_templates
from qg_likelihood.readers.temperature import KELVINS, temperature_unit


@dataclass
class Source:
    """A map as it was read, and what goes with it. `variance` is that of its noise."""

    sky: SkyMap
    kind: str
    unit: str | None
    mask: SkyMap | None = None
    templates: Sequence[SkyMap] = ()
    variance: SkyMap | float | None = None
    remove: str = "none"
    beam: float | None = None


def _each(values: list[Any], name: str, count: int, what: str = "map") -> list[Any]:
    """The value of a flag that is given never, once, or once for each of `count`."""
    values = values or [None]
    if len(values) not in (1, count):
        raise InputError(
            f"--{name.replace('_', '-')} is given {len(values)} times for {count} "
            f"{what}(s). Give it once for all, or once for each."
        )
    return values if len(values) == count else values * count


class MapFiles:
    """Reads the maps at `paths`, and keeps the `opened` files and the user's `notes`."""

    def __init__(self, paths: Sequence[Path], args: Namespace, notes: list[str]) -> None:
        self.args, self.notes, self.paths = args, notes, paths
        self.opened: set[Path] = set()
        self._orderings, self._frames = map(self._by_file, ("ordering", "frame"))

    def _by_file(self, name: str) -> dict[Path, Any]:
        """A flag's plain values are for the maps' files, and FILE=VALUE is for any file."""
        given = getattr(self.args, name)
        plain = _each([v for file, v in given if not file], name, len(self.paths), "file")
        named = {find(file, f"file of --{name}"): value for file, value in given if file}
        return dict(zip(self.paths, plain, strict=True)) | named

    def sources(self) -> list[Source]:
        """Every map, in a frame that is known unless none is."""
        sources, args = list(self._maps()), self.args
        kinds = {source.kind for source in sources}
        if (last := max([0, *(number for number, _ in args.template)])) > len(sources):
            raise InputError(f"--template is for map {last}, but there is none.")
        names = "mask", "mask_ordering", "mask_column", "noise", "remove", "beam"
        flags = [_each(getattr(args, name), name, len(sources)) for name in names]
        for index, source in enumerate(sources):
            mask, ordering, column, noise, remove, source.beam = (f[index] for f in flags)
            is_shear = source.kind == "shear"
            # What is given once is for the scalars, if there are any.
            takes_all = not is_shear or kinds == {"shear"}
            if takes_all or len(args.remove) > 1:
                source.remove = remove or ("mean" if "counts" in kinds else "none")
            if is_shear and source.remove != "none":
                raise InputError("--remove has no use for shear; give none for it.")
            if source.kind == "counts" and source.remove == "none":
                raise InputError(
                    "counts are divided by their own mean, so they always lose it. Give "
                    "--remove mean or dipole; or their overdensity, as that --kind."
                )
            source.variance = self._noise(noise, source)
            source.templates = [
                template
                for number, name in args.template
                if number == index + 1 or (not number and takes_all)
                for template in read_templates(self._open(name, "template"), [], is_shear)
            ]
            if mask not in (None, "none"):
                file = self._open(mask, "mask", ordering)
                columns = [column] if column else file.usual("mask", "--mask-column")
                source.mask = file.read(file.named(columns))
        if unused := {*self._orderings, *self._frames} - self.opened:
            raise InputError(f"{min(unused)} gets an ordering or a frame, but is not used.")
        _settle_frames(sources, self.notes)
        return sources

    def _open(self, name: Any, what: str, ordering: str | None = None) -> MapFile:
        self.opened.add(path := find(name, what))
        flag = {"map": "--ordering ", "mask": "--mask-ordering "}.get(what)
        if not flag or len(self.paths) > 1:
            flag = f"--ordering {shell(path)}="
        file = open_map(path, ordering or self._orderings.get(path), flag + "ORDER")
        frame = self._frames.get(path)
        # One frame for several maps is for those that state none.
        fills_in = path in self.paths and len(self.args.frame) < len(self.paths)
        if frame and file.frame and frame != file.frame and not fills_in:
            raise InputError(
                f"the header of {path} says that it is {FRAMES[file.frame]}, not "
                f"{FRAMES[frame]}. Correct --frame, or the header."
            )
        return replace(file, cards=file.cards | {"COORDSYS": file.frame or frame or ""})

    def _maps(self) -> Iterator[Source]:
        """The kinds take the files' columns in turn: two for shear, and else one."""
        listed = self.args.kind or ["temperature"]
        kinds = itertools.cycle(listed) if len(listed) == 1 else iter(listed)
        kind, count = next(kinds, None), 0
        waiting: list[tuple[MapFile, str]] = []
        for path in self.paths:
            file = self._open(path, "map")
            wanted = "shear" if kind == "shear" and not waiting else "map"
            for name in file.named(self.args.column) or file.usual(wanted, "--column"):
                waiting.append((file, name))
                if kind and len(waiting) == (2 if kind == "shear" else 1):
                    count += 1
                    yield self._map(count, kind, waiting)
                    kind, waiting = next(kinds, None), []
        if waiting or (kind and len(listed) > 1):
            raise InputError(
                f"the columns that were read do not make up {', '.join(listed)}. Give "
                f"--kind once for all maps, or once for each. Shear takes two columns or "
                f"two files, and --column chooses the columns of every file."
            )

    def _map(self, number: int, kind: str, columns: list[tuple[MapFile, str]]) -> Source:
        (file, name), (last, other) = columns[0], columns[-1]
        names = [name for each, name in columns if each is file]
        sky = file.read(names, self.args.missing)
        unit = temperature_unit(file.units.get(name, ""))
        if last is not file:
            second = last.read([other], [m for m in self.args.missing if m != "0"])
            source = f"{sky.name} and {second.name}"
            if second.nside != sky.nside or len({sky.frame, second.frame} - {None}) > 1:
                raise InputError(
                    f"{source} differ in nside or frame, so are not one shear."
                )
            values = np.vstack([sky.values, second.at(sky)])
            sky = replace(sky, name=source, values=values, frame=sky.frame or second.frame)
            sky = sky.only(np.isin(sky.pixels, second.pixels))
        note = f"tracer {number} is {kind}{f' in {unit}' if unit else ''}, from {sky.name}"
        if kind == "shear":
            flips = [self.args.flip_g1, self.args.flip_g2]
            if not any(flips) and (last.convention or file.convention) == "IAU":
                flips[1] = True
                note += ", whose header says IAU"
            sky.values[flips] *= -1
            one, two = ("-" if flip else "" for flip in flips)
            note += f"; HEALPix's (Q, U) is taken to be ({one}first, {two}second)"
        self.notes.append(note)
        return Source(sky, kind, unit)

    def _noise(self, given: float | str | None, source: Source) -> SkyMap | float | None:
        """The variance. A file holds σ, unless its column's name or unit says otherwise."""
        if given in (None, "auto") or source.kind == "counts":
            if given and given != "auto" and len(self.args.noise) > 1:
                raise InputError(
                    f"the noise of {source.sky.name} follows from its counts. Give --noise "
                    f"auto for it."
                )
            return None
        if isinstance(given, float):
            return given**2
        file = self._open(given, "noise map")
        of_variance = [name for name in file.columns if re.search("var|cov", name, re.I)]
        name = (of_variance or [*file.columns])[0]
        sky, stated = file.read([name]), file.units.get(name, "")
        squared = temperature_unit(stated, squared=True)
        power, holds = (1, "variances") if of_variance or squared else (2, "sigmas")
        if re.match("i(nv)?_?var", name, re.I):
            power, holds, sky = -1, "inverse variances", sky.only(sky.values[0] != 0)
        self.notes.append(f"{sky.name} is taken to hold the {holds} of {source.sky.name}")
        unit = squared or temperature_unit(stated)
        factor = (KELVINS[unit] / KELVINS[source.unit]) ** 2 if unit and source.unit else 1
        variances = factor * np.sign(sky.values) * np.abs(sky.values) ** power
        return replace(sky, values=variances)


def _settle_frames(sources: Sequence[Source], notes: list[str]) -> None:
    """A map without a frame gets that of its mask, or that of all the files with one."""
    parts = [(s.sky, s.mask, *s.templates, s.variance) for s in sources]
    files = [[sky for sky in own if isinstance(sky, SkyMap)] for own in parts]
    stated = {sky.frame: sky.name for own in files for sky in own if sky.frame}
    warning, assumed = "WARNING: " if len(sources) > 1 else "", dict[str, str]()
    if warning and not stated:
        notes.append(
            "WARNING: no file states its frame, so all are assumed to be in one. If they "
            "are not, give --frame for each map"
        )
    for source, own in zip(sources, files, strict=True) if stated else ():
        frame = source.sky.frame or (source.mask and source.mask.frame)
        if not frame and len(stated) > 1:
            raise InputError(
                f"{source.sky.name} states no frame, and the other files differ in theirs. "
                f"Give --frame for each map."
            )
        frame = frame or next(iter(stated))
        for sky in own:
            if not sky.frame and assumed.setdefault(sky.name, frame) != frame:
                raise InputError(
                    f"{sky.name} states no frame, and serves maps in two. Give its own, as "
                    f"in --frame FILE=G."
                )
        if not source.sky.frame:
            notes.append(
                f"{warning}{source.sky.name} states no frame, and is assumed to be "
                f"{FRAMES[frame]}, as {stated[frame]} is. If it is not, give --frame"
            )
        source.sky = replace(source.sky, frame=frame)
