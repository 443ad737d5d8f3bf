"""The examples in the README and the manual run quietly, and print what they are shown to."""

import contextlib
import functools
import io
import re
import sys
import types
import warnings

import pandas as pd
import pytest
from distributed import LocalCluster

import gmmjax as gj
from tests.common import ROOT

DOCS = ROOT / "docs"
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md")))
    if EXAMPLE.search(page.read_text())
]


class Queue(LocalCluster):
    """Stands in for a batch queue, with one worker in this process."""

    def __init__(self, cores, processes, memory):
        super().__init__(
            n_workers=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
        )

    def scale(self, workers):
        return super().scale(min(workers, 1))


def printed(code, names):
    """What the code prints. An example whose point is a warning must catch it and print it."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        exec(code, names)
    return output.getvalue()


@functools.cache
def quick_start():
    names = {"__name__": "manual"}
    printed(EXAMPLE.search((DOCS / "index.md").read_text())[1], names)
    return names


@pytest.fixture
def _reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=Queue))
    pd.DataFrame(gj.datasets.us_consumption()).to_csv("quarters.csv")


@pytest.mark.slow
@pytest.mark.usefixtures("_reader")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page):
    names = {} if page.name in ("README.md", "index.md") else dict(quick_start())
    for code, shown in EXAMPLE.findall(page.read_text()):
        assert printed(code, names).split() == shown.split()


def test_the_bibliography_has_each_source_that_the_manual_cites():
    entries = (DOCS / "bibliography.md").read_text().splitlines()
    text = " ".join(" ".join(page.read_text() for page in DOCS.glob("*.md")).split())
    cited = set(
        re.findall(r"(?:([A-Z]\w+) and )?([A-Z][a-zé]+)(?:'s)? \(?((?:19|20)\d\d)[);]", text)
    )
    assert len(cited) > 20
    assert not [
        source for source in cited if not any(all(map(e.__contains__, source)) for e in entries)
    ]


def test_every_public_name_and_status_is_documented():
    listed = re.findall(r"::: gmmjax\.(\S+)", (DOCS / "reference.md").read_text())
    modules = {"models": gj.models, "plot": gj.plot, "datasets": gj.datasets}
    public = {f"{name}.{member}" for name, module in modules.items() for member in module.__all__}
    assert public | set(gj.__all__) - modules.keys() <= set(listed)
    assert all(f"`{status.name}`" in (DOCS / "failures.md").read_text() for status in gj.Status)
