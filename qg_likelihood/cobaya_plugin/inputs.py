"""Finding this package's components in a Cobaya input."""

from collections.abc import Mapping
from typing import Any


def blocks_of(info: Mapping[str, Any], kind: str, class_name: str) -> dict[str, dict]:
    """The options of each component of this class, under whatever name it was given."""
    blocks = {name: dict(block or {}) for name, block in _mappings(info.get(kind))}
    return {
        name: block
        for name, block in blocks.items()
        if str(block.get("class") or name).rpartition(".")[2] == class_name
    }


def _mappings(components: Any) -> list[tuple[str, Any]]:
    """The components declared by a block of options, as opposed to a function."""
    items = components.items() if isinstance(components, Mapping) else ()
    return [(k, v) for k, v in items if v is None or isinstance(v, Mapping)]
