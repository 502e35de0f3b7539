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


@dataclass(frozen=True)
class Source:
    """A map as it was read, and what goes with it. `variance` is that of its noise."""

    sky: SkyMap
    kind: str
    unit: str | None
    mask: SkyMap | None = None
    templates: Sequence[SkyMap] = ()
    variance: SkyMap | float | None = None


def each(args: Namespace, name: str, count: int, what: str = "map") -> list[Any]:
    """The value of a flag that is given never, once, or once for each of `count`."""
    values = getattr(args, name) or [None]
    if len(values) not in (1, count):
        raise InputError(
            f"--{name.replace('_', '-')} is given {len(values)} times for {count} "
            f"{what}(s). Give it once for all, or once for each."
        )
    return [*values] if len(values) == count else values * count


class MapFiles:
    """Reads the maps at `paths`, and keeps the `opened` files and the user's `notes`."""

    def __init__(self, paths: Sequence[Path], args: Namespace, notes: list[str]) -> None:
        self.args, self.notes, self.paths = args, notes, paths
        self.opened: set[Path] = set()
        #: The frame that each file without one has been taken to be in.
        self._assumed: dict[str, str] = {}
        self._orderings, self._frames = map(self._by_file, ("ordering", "frame"))

    def _by_file(self, name: str) -> dict[Path, Any]:
        """A flag's plain values are for the maps' files, and FILE=VALUE is for any file."""
        given = getattr(self.args, name) or []
        plain = Namespace(**{name: [value for file, value in given if not file]})
        values = dict(
            zip(self.paths, each(plain, name, len(self.paths), "file"), strict=True)
        )
        return values | {find(file, f"file of --{name}"): v for file, v in given if file}

    def sources(self) -> list[Source]:
        """Every map, with all its files in frames that are known, unless none is."""
        sources = list(self._maps())
        count = len(sources)
        flags = [
            each(self.args, name, count)
            for name in ("mask", "mask_ordering", "mask_column", "noise")
        ]
        for number, _ in self.args.template:
            if number and number > count:
                raise InputError(f"--template is for map {number}, but there are {count}.")
        only_shear = all(source.kind == "shear" for source in sources)
        for index, (mask, ordering, column, noise) in enumerate(zip(*flags, strict=True)):
            source = sources[index]
            is_shear = source.kind == "shear"
            templates = [
                template
                for number, name in self.args.template
                if number == index + 1 or (not number and is_shear == only_shear)
                for template in read_templates(self._open(name, "template"), [], is_shear)
            ]
            source = replace(
                source, templates=templates, variance=self._noise(noise, source)
            )
            if mask not in (None, "none"):
                file = self._open(mask, "mask", ordering)
                names = (
                    file.named([column]) if column else file.usual("mask", "--mask-column")
                )
                source = replace(source, mask=file.read(names))
            sources[index] = source
        if unused := {*self._orderings, *self._frames} - self.opened:
            raise InputError(
                f"--ordering or --frame names {min(unused)}, which is not read."
            )
        return self._in_frames(sources)

    def _open(self, name: Any, what: str, ordering: str | None = None) -> MapFile:
        path = find(name, what)
        self.opened.add(path)
        how_to_say = {"map": "--ordering {0}", "mask": "--mask-ordering {0}"}.get(what)
        if not how_to_say or (what == "map" and len(self.paths) > 1):
            how_to_say = "--ordering " + re.sub("([{}])", r"\1\1", shell(path)) + "={0}"
        # A mask's flag may be meant for another map's.
        file = open_map(path, ordering or self._orderings.get(path), how_to_say)
        frame, for_all = self._frames.get(path), [*self.args.frame][:1] == self.args.frame
        if (
            frame
            and file.frame not in (None, frame)
            and not (for_all and len(self.paths) > 1)
        ):
            raise InputError(
                f"the header of {path} says that it is {FRAMES[str(file.frame)]}, not "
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
                if kind and len(waiting) == 1 + (kind == "shear"):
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
        sky, unit = (
            file.read(names, self.args.missing),
            temperature_unit(file.units.get(name, "")),
        )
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
        return replace(
            sky, values=factor * np.sign(sky.values) * np.abs(sky.values) ** power
        )

    def _in_frames(self, sources: list[Source]) -> list[Source]:
        """A file without a frame has that of its map, its map's mask, or all the others."""

        def files(source: Source) -> list[SkyMap]:
            every = source.sky, source.mask, *source.templates, source.variance
            return [sky for sky in every if isinstance(sky, SkyMap)]

        stated = {sky.frame: sky.name for s in sources for sky in files(s) if sky.frame}
        if not stated:
            if len(sources) > 1:
                self.notes.append(
                    "WARNING: no file states its frame, so all are assumed to be in one. "
                    "If they are not, give --frame for each map"
                )
            return sources
        for index, source in enumerate(sources):
            frame = source.sky.frame or (source.mask and source.mask.frame)
            if not frame and len(stated) > 1:
                raise InputError(
                    f"{source.sky.name} states no frame, and the other files differ in "
                    f"theirs. Give --frame for each map."
                )
            warn = not frame and len(sources) > 1
            frame = frame or next(iter(stated))
            for sky in files(source):
                if not sky.frame and self._assumed.setdefault(sky.name, frame) != frame:
                    raise InputError(
                        f"{sky.name} states no frame, and serves maps in two. Give its "
                        f"own, as in --frame FILE=G."
                    )
            if not source.sky.frame:
                self.notes.append(
                    f"{'WARNING: ' if warn else ''}{source.sky.name} states no frame, and "
                    f"is assumed to be {FRAMES[frame]}, as {stated[frame]} is. If it is "
                    f"not, give --frame"
                )
            sources[index] = replace(source, sky=replace(source.sky, frame=frame))
        return sources
