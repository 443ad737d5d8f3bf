"""The rules that keep the package easy to find one's way in. import-linter holds the imports."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

from tests.common import ROOT

MODULES = sorted(path.relative_to(ROOT) for path in (ROOT / "gmmjax").rglob("*.py"))


def classes():
    for path in MODULES:
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                yield path, node


def test_no_folder_has_over_sixteen_files():
    sizes = Counter(str(path.parent) for path in MODULES)
    assert len(sizes) > 10
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path, node in classes():
        homes[node.name.lstrip("_")].append(str(path))
    assert "GMM" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_each_class_says_what_it_is():
    assert [f"{path}: {node.name}" for path, node in classes() if not ast.get_docstring(node)] == []


def test_each_folder_of_tests_is_named_for_one_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    folders.discard(Path("gpu"))  # `make test-gpu` runs these apart, with a compiler of their own
    assert [folder for folder in folders if not (ROOT / "gmmjax" / folder).is_dir()] == []
