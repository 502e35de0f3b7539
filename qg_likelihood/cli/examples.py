"""The command ``init``."""

from argparse import Namespace

from qg_likelihood._support.files import shipped, write_all
from qg_likelihood._support.text import shell


def init(args: Namespace) -> None:
    """Copy the examples. Nothing is written if an edited file would be lost."""
    content = {
        args.folder / name / source.name: source.read_bytes()
        for name in ("yaml", "ini", "data")
        for source in sorted(shipped(name).glob("[!._]*"))
    }
    write_all(content, overwrite=args.force)
    print(*(f"Wrote {path}" for path in content), sep="\n")
    folder = args.folder.absolute() if str(args.folder).startswith("-") else args.folder
    print(f"\nNext:\n  {shell('cd', folder)}\n  cobaya-run yaml/measured.yaml")
