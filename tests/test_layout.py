"""The rules that keep the package easy to find one's way in. import-linter holds the imports."""

from collections import Counter
from pathlib import Path

from tests.common import ROOT

MODULES = sorted(path.relative_to(ROOT) for path in (ROOT / "gmmjax").rglob("*.py"))


def test_no_folder_has_over_sixteen_files():
    sizes = Counter(str(path.parent) for path in MODULES)
    assert len(sizes) > 10
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_each_folder_of_tests_is_named_for_one_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    folders.discard(Path("gpu"))  # `make test-gpu` runs these apart, with a compiler of their own
    assert [folder for folder in folders if not (ROOT / "gmmjax" / folder).is_dir()] == []
