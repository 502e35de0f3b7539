"""Imports point one way, as the table in docs/development.md says."""

import ast
import re

SAMPLERS_AND_PLOTS = {"cobaya", "getdist", "matplotlib", "montepython", "cosmosis"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_no_module_imports_from_a_layer_above(root):
    page = (root / "docs" / "development.md").read_text(encoding="utf-8")
    rows = page.split("## Layers")[1].split("##")[0].splitlines()
    layers = [re.findall(r"`(\w+)/?`", row) for row in rows if re.match(r"\|.*`", row)]
    depth = {name: level for level, names in enumerate(layers) for name in names}
    package, upward = root / "qg_likelihood", []
    for path in package.rglob("*.py"):
        name = path.relative_to(package).parts[0].removesuffix(".py")
        for first, *rest in imports(path) if not name.startswith("__") else ():
            if first == "qg_likelihood":
                allowed = depth[rest[0]] >= depth[name]
            else:
                allowed = depth[name] == 0 or first not in SAMPLERS_AND_PLOTS
            if not allowed:
                upward.append((path.name, first, *rest))
    assert not upward
