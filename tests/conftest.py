import compileall
import copy
import dataclasses
import gc
import logging
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import settings

import qg_likelihood as qg
from qg_likelihood.bundle import lags
from qg_likelihood.fields.binned.sky import Resolution, Sky

pytest.register_assert_rewrite("reference")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers, which fill the cores
# glibc would hand each large array back to the system, and fault it in again page by page.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))  # the most that it allows
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Where Python keeps no bytecode, every subprocess would compile the package again."""
    compileall.compile_dir(Path(qg.__file__).parent, quiet=2)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that neither worker is left to wait for one."""
    items.sort(key=lambda item: item.path.stem not in ("test_docs", "test_end_to_end"))


def pytest_collection_finish():
    """All that is loaded by now stays, so the garbage collector need not go through it."""
    gc.freeze()


@pytest.fixture(autouse=True)
def default_logging():
    """Cobaya sets the root logger's level and adds a handler, and both outlive a test."""
    logging.root.setLevel(logging.WARNING)
    for handler in logging.root.handlers[:]:
        if type(handler) is logging.StreamHandler:  # pytest's own are subclasses
            logging.root.removeHandler(handler)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def public_data(root):
    """Public data sets, which are kept beside the checkout and not in it."""
    folder = root.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def toy():
    return qg.Bundle.load("toy")


@pytest.fixture(scope="session")
def model(toy):
    return qg.XiModel(toy.field)


@pytest.fixture(scope="session")
def measured(model):
    """A measurement away from the toy's fiducial."""
    xi = model.simulate(3, A=1.4, k0=0.85)
    xi.flags.writeable = False
    return xi


def remembered(function, key=lambda *arguments: arguments):
    """A pure function, computed once for each value of `key` in this process."""
    known = {}

    def recall(*arguments):
        if (name := pickle.dumps(key(*arguments))) not in known:
            known[name] = function(*arguments)
        return copy.deepcopy(known[name])

    return recall


def sky_key(sky, *arguments):
    parts = [getattr(sky, field.name) for field in dataclasses.fields(sky)]
    return parts, sky._resolution, arguments


SKY_METHODS = {n: remembered(getattr(Sky, n), sky_key) for n in ("response", "modes")}


@pytest.fixture(scope="module")
def shared_skies():
    """Compute the mean and the scatter of equal skies once, for tests of other things."""
    with pytest.MonkeyPatch.context() as patch:
        for name, method in SKY_METHODS.items():
            patch.setattr(Sky, name, method)
        yield


@pytest.fixture(scope="session", autouse=True)
def shared_densities():
    """Each quasi-Gaussian likelihood tabulates p(ξ0), and most are of the same bundle."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lags, "logpdf_gamma_sum", remembered(lags.logpdf_gamma_sum))
        yield


@pytest.fixture
def rough_scatter(monkeypatch):
    """Few cells and modes on the sky, for tests that assert nothing of the scatter."""
    for name in "MASK", "STAND_IN":
        monkeypatch.setattr(f"{Sky.__module__}.{name}", Resolution(100, 25, 8))
    monkeypatch.setattr(f"{Sky.__module__}._PROBED", 0)


@pytest.fixture
def no_figures(monkeypatch):
    """Figures are built but not rendered, which is half the time of ``check``."""
    monkeypatch.setattr("qg_likelihood.plots.style.save", lambda figure, path: None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def workdir(tmp_path, monkeypatch, measured):
    """An empty working directory, but for a measurement in xi.txt."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("xi.txt", measured)
    return tmp_path


@pytest.fixture
def write_yaml(workdir):
    def write(content, name="run.yaml"):
        (workdir / name).write_text(yaml.safe_dump(content, sort_keys=False))
        return name

    return write
