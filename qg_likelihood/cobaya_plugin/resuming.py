"""Keeps a chain from growing on files that it was not started with.

Cobaya compares a component's options on resuming, but not what its files hold. It can
compare versions, but only those that the input states, and not after ``--test``. So the
hashes are kept in a file beside the chain. Cobaya tells no component where the chain is,
so its `Output` is looked for among the callers, and the log says when it is not found.
"""

import hashlib
import inspect
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from types import FrameType
from typing import Any
from urllib.parse import quote

import cobaya
import numpy as np
from cobaya import mpi
from cobaya.log import LoggedError
from cobaya.output import Output, OutputReadOnly
from cobaya.sampler import Sampler
from cobaya.theory import Theory

from qg_likelihood._support.files import write_all


class Resumable(Theory):
    """A component whose chains resume, in later releases too, while its files are the same.

    A subclass that reads files calls `guard_resuming` once it has read them.
    """

    #: Those that the component's first release did not have.
    _later_options: tuple[str, ...] = ()
    _is_guarded = True

    @classmethod
    def get_modified_defaults(cls, defaults: dict, input_options: Any = ()) -> dict:
        """Record the later options only where they are set.

        Cobaya will not resume a chain whose record of options differs, even by a default.
        """
        unset = set(cls._later_options).difference(input_options)
        return {name: value for name, value in defaults.items() if name not in unset}

    def guard_resuming(self, content_hash: str, files: Mapping[str, Any]) -> None:
        """Refuse to add to a chain that was started with another hash.

        The hash has a part for each of the `files`, with a dot between them.
        """
        self._content_hash, self._guarded, self._is_guarded = content_hash, files, False
        if chain := _files_of_run(self.get_name()):
            self._guard(chain)
        else:  # as in `post`, where Cobaya hands back the recorded version
            self._refuse(
                self._what_changed(_hash_in(self.version)),
                "in `post`, list this likelihood under `remove` as well as `add`",
            )

    def set_cache_size(self, n: int) -> None:
        """Every sampler calls this as it is set up, with or without `cobaya.run`."""
        super().set_cache_size(n)
        if self.provider is None or self._is_guarded:
            return
        if chain := _files_of_sampler(self.get_name()):
            self._guard(chain)
        else:
            self.mpi_warning(
                "Cannot find where this run writes its chain. If it resumes one, a change "
                "of the %s since its start will not be noticed.",
                " or the ".join(self._guarded),
            )

    def _guard(self, chain: "_RunFiles") -> None:
        self._is_guarded = True
        if chain.output:
            changed = self._record(chain) if mpi.is_main_process() else None
            self._refuse(mpi.share_mpi(changed), "start afresh with --force")

    def _record(self, chain: "_RunFiles") -> str | None:
        """Keep the hash beside the chain, and return what changed if that bars resuming."""
        current = self._content_hash
        if not chain.output.is_resuming():
            chain.write_hash(current)
            return None
        recorded = chain.read_hash()
        changed = self._what_changed(recorded)
        if not recorded:
            message = "%s is missing, so a change of %s cannot be seen."
            self.log.warning(message, chain.hash_file, [*self._guarded][-1])
        elif changed and chain.allow_changes:
            message = "The %s changed, so this chain will mix two posteriors."
            self.log.warning(message, changed)
            changed = None
        # Written even if it stays the same, since Cobaya has overwritten its own record.
        chain.write_hash(recorded if changed or chain.is_test else current)
        return changed

    def _what_changed(self, recorded: str) -> str | None:
        """The first of the files whose part of the hash differs from the recorded one."""
        parts = zip_longest(
            self._guarded, recorded.split("."), self._content_hash.split(".")
        )
        return next((name for name, old, new in parts if recorded and old != new), None)

    def _refuse(self, changed: str | None, remedy: str) -> None:
        if changed:
            raise LoggedError(
                self.log,
                "The %s (%s) changed since this chain was started. Restore the file, or "
                "%s.",
                changed,
                self._guarded[changed],
                remedy,
            )


@dataclass(frozen=True)
class _RunFiles:
    """The files of the run that is starting. `output` is false if it writes none."""

    output: Output
    component: str
    allow_changes: bool = False

    @property
    def hash_file(self) -> Path:
        """Named like Cobaya's own files. A minimisation has one of its own."""
        stem = self.output.file_updated.removesuffix("updated.yaml")
        return Path(f"{stem}{quote(self.component, safe='')}.hash")

    @property
    def is_test(self) -> bool:
        """Whether this run only tests its set-up, and adds nothing to the chain."""
        prefix = self.output.file_updated.removesuffix("updated.yaml").removesuffix(".")
        return bool((OutputReadOnly(prefix).get_updated_info() or {}).get("test"))

    def read_hash(self) -> str:
        """The chain's hash. Without the file, it is in the version that Cobaya recorded."""
        if self.hash_file.is_file():
            return self.hash_file.read_text(errors="replace").strip()
        earlier = self.output.get_updated_info(use_cache=True) or {}
        block = earlier.get("likelihood", {}).get(self.component)
        return _hash_in(block.get("version")) if isinstance(block, dict) else ""

    def write_hash(self, content_hash: str) -> None:
        write_all({self.hash_file: f"{content_hash}\n".encode()}, overwrite=True)


def _files_of_run(component: str) -> _RunFiles | None:
    """Those of `cobaya.run`, which are known before the model is built."""
    # Not by identity: `python -m cobaya.run` compiles that function a second time.
    runs = (frame for frame in callers() if frame.f_code == cobaya.run.__code__)
    known = next((frame.f_locals for frame in runs), {})
    for value in known.values():
        if isinstance(value, Output):
            return _RunFiles(value, component, bool(known.get("allow_changes")))
    return None


def _files_of_sampler(component: str) -> _RunFiles | None:
    """Those of the sampler that is being set up, as by ``get_sampler``."""
    for frame in callers():
        sampler = frame.f_locals.get("self")
        if isinstance(sampler, Sampler) and sampler.output is not None:
            return _RunFiles(sampler.output, component)
    return None


def callers() -> list[FrameType]:
    """The frames of the call stack, the innermost first."""
    return [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]


def _hash_in(version: Any) -> str:
    """The content hash in a version that `QGLikelihood` gave, or "" if there is none."""
    content = str(version).partition("+")[2]
    return content if content.startswith("bundle") else ""


def digest(*values: Any) -> str:
    """A hash of arrays, text and the like."""
    content = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        content.update(value.astype("<f8").tobytes() if is_array else repr(value).encode())
    return content.hexdigest()[:12]
