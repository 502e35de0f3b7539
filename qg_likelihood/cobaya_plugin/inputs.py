"""Finding this package's components in a Cobaya input."""

from collections.abc import Mapping
from typing import Any


def blocks_of(info: Mapping[str, Any], kind: str, class_name: str) -> dict[str, dict]:
    """The options of each component of this class, under whatever name it was given.

    Where the class itself is given, as `external`, its subclasses count too.
    """
    components = info.get(kind)
    items = components.items() if isinstance(components, Mapping) else ()
    blocks = {
        name: dict(block or {})
        if isinstance(block, Mapping | None)
        else {"external": block}
        for name, block in items
    }
    return {
        name: block for name, block in blocks.items() if class_name in _classes(name, block)
    }


def _classes(name: str, block: Mapping[str, Any]) -> list[str]:
    given = block.get("external") or block.get("class") or name
    if isinstance(given, type):
        return [base.__name__ for base in given.__mro__]
    return [str(given).rpartition(".")[2]]
