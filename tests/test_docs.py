import re

import pytest
import yaml
from cobaya.model import get_model

import qg_likelihood as qg
from qg_likelihood import methods


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("index", [0, 1])
def test_the_python_examples_print_finite_numbers(root, capsys, index):
    exec(blocks(root / "docs" / "python.md", "python")[index], {})
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search("nan|inf", printed)


def test_the_readme_input_is_the_shipped_one(root):
    inputs = (
        blocks(root / "README.md", "yaml")[0],
        (root / "yaml" / "quasi_gaussian.yaml").read_text(),
    )
    short, full = (get_model(yaml.safe_load(text)).logpost([1.2, 0.9]) for text in inputs)
    assert short == full


def test_every_public_name_is_documented(root):
    page = (root / "docs" / "python.md").read_text(encoding="utf-8")
    assert not [name for name in (*qg.__all__, *methods.__all__) if f"`{name}" not in page]
