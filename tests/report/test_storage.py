"""The saved format."""

import dataclasses
import json
import pickle
import subprocess
import zipfile
from typing import NamedTuple

import jax
import numpy as np
import pytest

import gmmjax as gj
from tests.common import ROOT, close, numbers, python, refused, us_fit

SAVED = ROOT / "tests" / "saved"
NAMES = [f"v1-{kind}" for kind in ("fit", "study", "bootstrap", "multistart", "confidence-set")]
NAMES += [f"v2-{kind}" for kind in ("fit", "panel", "nested", "criterion", "stability", "signed")]
NAMES += ["v3-fit", "v3-bootstrap"]


@pytest.mark.parametrize("name", NAMES)
def test_files_of_every_version_open_whole_and_save_again(name, tmp_path):
    result = gj.load(SAVED / f"{name}.npz")
    assert result.summary() + "\n" == (SAVED / f"{name}.txt").read_text()
    assert "<table>" in result._repr_html_()
    assert "object at" not in repr(result)
    result.save(tmp_path / "again")
    with np.load(SAVED / f"{name}.npz") as old, np.load(tmp_path / "again") as new:
        for member in set(old) - {"header"}:
            np.testing.assert_array_equal(new[member], old[member])


def test_numpy_alone_reads_a_fit(tmp_path):
    us_fit().save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as arrays:
        assert json.loads(str(arrays["header"]))["version"] == 3
        assert arrays["params.gamma"] == us_fit().params["gamma"]
    close(numbers(gj.load(tmp_path / "fit.npz")), numbers(gj.load(SAVED / "v1-fit.npz")), 1e-7)


def test_a_users_class_comes_back_as_a_dict_unless_shown(tmp_path):
    class Taste(NamedTuple):
        beta: float
        gamma: float

    shaped = ("params", "std_errors", "first_step", "last_iterate", "on_bound")
    fit = dataclasses.replace(us_fit(), **{n: Taste(**getattr(us_fit(), n)) for n in shaped})
    fit.save(tmp_path / "fit")
    assert gj.load(tmp_path / "fit").params == fit.params._asdict()
    again = gj.load(tmp_path / "fit", like=Taste(0.0, 0.0))
    assert jax.tree.structure(again) == jax.tree.structure(fit)
    with refused("like has the parameters"):
        gj.load(tmp_path / "fit", like={"rho": 0.0})


def altered(folder, header=lambda text: text, **arrays):
    with np.load(SAVED / "v1-fit.npz") as old:
        np.savez(folder / "altered.npz", **{**old, "header": header(str(old["header"])), **arrays})
    return folder / "altered.npz"


def test_a_newer_or_damaged_file(tmp_path):
    with refused("version 4", "Upgrade"):
        gj.load(altered(tmp_path, lambda text: text.replace('"version": 1', '"version": 4')))
    with refused("damaged"):
        gj.load(altered(tmp_path, lambda text: text.replace('"Fit"', '"Unknown"')))
    whole = (SAVED / "v1-fit.npz").read_bytes()
    for content in (b"", whole[:-30], whole[:200] + b"\xff" * 99 + whole[299:], pickle.dumps([1])):
        (tmp_path / "broken").write_bytes(content)
        with refused("damaged"):
            gj.load(tmp_path / "broken")
    with refused("no file"):
        gj.load(tmp_path / "absent")


def test_pickled_arrays_are_not_unpickled(tmp_path, capsys):
    class Noisy:
        def __reduce__(self):
            return print, ("unpickled",)

    with refused("damaged"):
        gj.load(altered(tmp_path, vcov=np.array([Noisy()])))
    assert not capsys.readouterr().out


UNDER_A_CAP = """
import resource, sys, numpy as np, gmmjax as gj
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
model = gj.GMM(lambda theta, x: x - theta)
for attempt in (
    lambda: gj.load(sys.argv[1]),
    lambda: gj.monte_carlo(model, print, 0.0, reps=10**8, seed=0),
    lambda: gj.KnownOmega(np.broadcast_to(1.0, (20_000, 20_000))),
    lambda: gj.confidence_set(model, None, None, {"a": np.arange(1e4), "b": np.arange(1e4)}),
):
    try:
        attempt()
    except gj.InputError as error:
        print(error)
"""


def test_limits_hold_under_a_memory_cap(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive,
        archive.open("header.npy", "w") as f,
    ):
        np.lib.format.write_array_header_1_0(
            f, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    child = python(UNDER_A_CAP, tmp_path / "huge.npz", stdout=subprocess.PIPE, text=True)
    first, *rest = child.communicate()[0].splitlines()
    assert "more than the file holds" in first
    assert ["the limit is 2.1 GB" in line for line in rest] == [True] * 3


def test_results_pickled_with_the_first_release_load():
    saved = ROOT / "tests" / "saved"
    results = pickle.loads((saved / "v1-results.pickle").read_bytes())
    shown = json.loads((saved / "v1-results.json").read_text())
    added = ", time=None, by=None"  # settings of HAC that the first release lacked
    assert {name: repr(result).replace(added, "") for name, result in results.items()} == shown
    assert results["fit"].wald(lambda theta: theta["gamma"] - 1).df == 1
    assert "Scheme" in results["bootstrap"].summary()
