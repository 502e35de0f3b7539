"""Keeps a chain from growing on a bundle or data that it was not started with.

Cobaya records each component's version, but does not compare it, and loses it after
``--test`` or ``--allow-changes``. So the hashes are kept in a file beside the chain.
"""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import cobaya
from cobaya.output import Output, OutputReadOnly

from qg_likelihood._support.files import write_all


def hash_in(version: Any) -> str:
    """The content hash in a version that `QGLikelihood` gave, or "" if there is none."""
    content = str(version).partition("+")[2]
    return content if content.startswith("bundle") else ""


def what_changed(recorded: str, current: str) -> str | None:
    """``bundle`` or ``data``, if two content hashes differ."""
    if not recorded or recorded == current:
        return None
    return "data" if recorded.split(".")[0] == current.split(".")[0] else "bundle"


@dataclass(frozen=True)
class Record:
    """The content hash of the likelihood `name`, as the run that is starting keeps it."""

    output: Output
    name: str
    allow_changes: bool

    @classmethod
    def of_current_run(cls, name: str) -> Self | None:
        """None, unless `cobaya.run` is calling and writes files.

        Cobaya does not tell a component where the output goes, so ask the call stack.
        """
        frame = inspect.currentframe()
        while frame and frame.f_code is not cobaya.run.__code__:
            frame = frame.f_back
        known = frame.f_locals if frame else {}
        for value in known.values():
            if isinstance(value, Output) and value:
                return cls(value, name, bool(known.get("allow_changes")))
        return None

    @property
    def path(self) -> Path:
        """The file, named like Cobaya's own. A minimisation has one of its own."""
        stem = self.output.file_updated.removesuffix("updated.yaml")
        return Path(f"{stem}{quote(self.name, safe='')}.hash")

    @property
    def is_test(self) -> bool:
        """Whether this run only tests its set-up, and adds nothing to the chain."""
        prefix = self.output.file_updated.removesuffix("updated.yaml").removesuffix(".")
        return bool((OutputReadOnly(prefix).get_updated_info() or {}).get("test"))

    def read(self) -> str:
        """The chain's hash. Without the file, it is in the version that Cobaya recorded."""
        if self.path.is_file():
            return self.path.read_text(errors="replace").strip()
        earlier = self.output.get_updated_info(use_cache=True) or {}
        block = earlier.get("likelihood", {}).get(self.name)
        return hash_in(block.get("version")) if isinstance(block, dict) else ""

    def write(self, content_hash: str) -> None:
        """Keep this hash as the chain's."""
        write_all({self.path: f"{content_hash}\n".encode()}, overwrite=True)
