"""`calibrate` tests a masked field's model on simulated maps."""

import logging

import numpy as np
import pytest
import yaml
from sky_reference import cap

import qg_likelihood as qg
from qg_likelihood.calibration import map_test
from qg_likelihood.cli import main
from qg_likelihood.fields.binned import AngularField, sky

ELL = np.arange(1.0, 25)
EDGES = [8, 16, 28, 42, 60]


def small_map():
    field = {"kind": "angular", "mask": cap(8, 52), "estimator": "map", "remove": "mean"}
    field |= {"unit": "deg", "edges": EDGES, "tracers": [{"spin": 0, "noise": 1e-3}]}
    return {"field": field, "spectrum": {"file": np.column_stack([ELL, ELL**-1.5])}}


def test_a_sound_model_passes_and_the_bundle_keeps_that(workdir, caplog, capsys):
    qg.calibrate(small_map()).save("b.npz")
    assert "FAILS" not in caplog.text
    assert main(["info", "b.npz"]) == 0
    assert "the model agrees with 500 maps in 4 bins" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["covariance", "expected_xi"])
def test_a_fault_in_the_first_bin_is_found_and_cut(monkeypatch, caplog, fault):
    """Its variance is made 3 times too large, or its mean 40% too high."""
    right = getattr(AngularField, fault)

    def wrong(field, *args):
        found, first = right(field, *args), field.bin_edges[:, 0] == EDGES[0]
        if fault == "covariance":
            return found + 2 * np.diag(first * found.diagonal())
        return found * (1 + 0.4 * first)

    monkeypatch.setattr(AngularField, fault, wrong)
    with caplog.at_level(logging.WARNING):
        bundle = qg.calibrate(small_map())
    assert "the model FAILS" in caplog.text
    assert "The bins from 16 deg up would do." in "\n".join(bundle.summary())


def test_it_can_be_skipped(workdir, capsys):
    given = small_map()
    np.save("mask.npy", given["field"]["mask"])
    np.savetxt("cl.txt", given["spectrum"]["file"])
    given["field"]["mask"] = {"file": "mask.npy", "ordering": "RING"}
    given["spectrum"]["file"] = "cl.txt"
    (workdir / "in.yaml").write_text(yaml.safe_dump(given))
    assert main(["calibrate", "in.yaml", "-o", "b.npz", "--no-test-maps"]) == 0
    assert "test maps    not made" in capsys.readouterr().out


@pytest.mark.parametrize(("last", "warned"), [(180, True), (60, False)])
def test_a_sum_rule_that_no_maps_have_tested_gets_a_warning(
    monkeypatch, caplog, last, warned
):
    monkeypatch.setattr(map_test, "_SECONDS", 0)
    monkeypatch.setattr(sky, "MASK", sky.Resolution(1200, 50, 16))
    given = small_map()
    given["field"] |= {"mask": cap(32, 52), "edges": [0, 10, 30, last]}
    assert "not made: even" in "".join(qg.calibrate(given).summary())
    assert ("leave out the last one" in caplog.text) == warned
