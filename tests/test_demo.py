"""`python -m gmmjax`, with a shorter study."""

import runpy

import pytest

import gmmjax as gj
from tests.common import ROOT


@pytest.mark.slow
def test_the_demo(capsys, monkeypatch):
    full = gj.monte_carlo
    monkeypatch.setattr(gj, "monte_carlo", lambda *a, reps, seed: full(*a, reps=2000, seed=seed))
    runpy.run_path(str(ROOT / "gmmjax" / "__main__.py"), run_name="__main__")
    printed = capsys.readouterr()
    assert printed.err == ""
    converged = printed.out.split("Converged")[1].split()[0]
    assert int(converged.replace(",", "")) > 0.97 * 9999
    rejection = float(printed.out.split("rejection rate")[1].split()[0])
    assert 0.035 < rejection < 0.07
