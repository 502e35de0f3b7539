"""Nothing is lost or half written, and what is too large is refused before it is made."""

import errno
import gzip
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest

import qg_likelihood as qg
from qg_likelihood._support import files, limits
from qg_likelihood.cli import main
from qg_likelihood.readers.table import read_table

from reference import recipe, sightlines_recipe

linux = pytest.mark.skipif(
    sys.platform != "linux", reason="needs Linux's signals and files"
)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def calibrate_after(code):
    script = f"{code}\nfrom qg_likelihood.cli import main\nraise SystemExit(main())"
    command = [sys.executable, "-Bc", script, "calibrate", "run.yaml", "-o", "xi.txt", "-f"]
    return subprocess.run(command, capture_output=True, text=True)


@linux
def test_a_full_disk_leaves_the_earlier_file(workdir, write_yaml):
    write_yaml(recipe())
    before = snapshot(workdir)
    result = calibrate_after(
        "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (5000, 5000))"
    )
    assert result.returncode == 2
    assert "nothing was written or replaced: 'xi.txt'" in result.stderr
    assert "Traceback" not in result.stderr
    assert snapshot(workdir) == before


@linux
def test_a_kill_in_mid_write_leaves_the_earlier_file(workdir, write_yaml):
    if (probe := files._nameless_file(workdir)) is None:
        pytest.skip("this file system has no nameless files")
    probe.close()
    write_yaml(recipe())
    before = snapshot(workdir)
    result = calibrate_after("import os; os.fsync = lambda _: os.kill(os.getpid(), 9)")
    assert result.returncode == -9
    assert snapshot(workdir) == before


@pytest.mark.parametrize("lacking", ["O_TMPFILE", "link"])
def test_writing_on_other_systems(workdir, monkeypatch, lacking):
    def refuse(*args, **kwargs):
        raise PermissionError

    if lacking == "link":
        monkeypatch.setattr(os, "link", refuse)
    else:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    before = snapshot(workdir)
    with (
        pytest.raises(PermissionError),
        files.atomic_write("xi.txt", overwrite=True) as file,
    ):
        refuse(file.write(b"half"))
    assert snapshot(workdir) == before
    with files.atomic_write("xi.txt", overwrite=True) as file:
        file.write(b"whole")
    assert snapshot(workdir) == {"xi.txt": b"whole"}


def test_saving_does_not_replace_a_file_unasked(toy, workdir):
    before = snapshot(workdir)
    with pytest.raises(qg.InputError, match="--force"):
        toy.save("xi.txt")
    assert snapshot(workdir) == before


def test_a_link_is_followed(toy, workdir):
    Path("link").symlink_to("xi.txt")
    toy.save("link", overwrite=True)
    assert qg.Bundle.load("xi.txt").content_hash == toy.content_hash


def test_home_is_expanded_in_every_path(workdir, write_yaml, monkeypatch):
    monkeypatch.setenv("HOME", str(workdir))
    write_yaml(recipe())
    assert (
        main(["calibrate", "~/run.yaml", "-o", "~/b.npz"]) == main(["info", "~/b.npz"]) == 0
    )
    assert main(["measure", "~/xi.txt", "--n-lags", "3", "-o", "~nobody's.txt"]) == 0
    assert set(snapshot(workdir)) == {"xi.txt", "run.yaml", "b.npz", "~nobody's.txt"}


def periodic(n_lags=8, **field):
    return recipe(n_lags=n_lags) | {"field": {"length": 100.0} | field}


@pytest.mark.parametrize(
    "content",
    [
        periodic(n_grid="1e12"),
        periodic(n_grid=10**5, n_lags=5000),
        periodic(n_grid=2**22, n_lags=1000),
        periodic(n_grid=1024, dims=3),
        recipe(realisations=10**15),
        sightlines_recipe([{"n_pixels": 10**10}]),
        sightlines_recipe([{"n_pixels": 100, "count": 10**12}]),
        sightlines_recipe([{"n_pixels": 100}], k_max=1e300),
        sightlines_recipe([{"n_pixels": 100}], realisations=10**9),
    ],
)
def test_what_is_too_large_is_refused_before_allocating(content):
    calibrate = qg.calibrate
    tracemalloc.start()
    try:
        with pytest.raises(qg.InputError, match="is over the limit of"):
            calibrate(content)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_refused_unread(workdir):
    with Path("huge.txt").open("wb") as file:
        file.truncate(2**31 + 1)  # sparse, so it takes no space
    with pytest.raises(qg.InputError, match=r"huge\.txt: 2,147,483,649 is over the limit"):
        qg.XiLikelihood(data="huge.txt")
    Path("huge.txt").unlink()


@linux
@pytest.mark.parametrize("lacking", [None, "O_TMPFILE"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(workdir, monkeypatch, lacking, mode):
    if lacking:
        monkeypatch.delattr(os, lacking)
    Path("xi.txt").chmod(mode)
    files.write_all({Path("xi.txt"): b"new"}, overwrite=True)
    assert (Path("xi.txt").read_bytes(), Path("xi.txt").stat().st_mode & 0o777) == (
        b"new",
        mode,
    )


@linux
@pytest.mark.parametrize(
    "command",
    [
        "mock toy -o pipe",
        "mock toy -o pipe -f",
        "measure xi.txt --n-lags 2 -o pipe",
        "info pipe",
    ],
)
def test_a_pipe_is_refused_and_left_alone(workdir, capsys, command):
    os.mkfifo("pipe")
    assert main(command.split()) == 2
    assert "is a pipe or a device" in capsys.readouterr().err
    assert Path("pipe").is_fifo()


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (b"1\n", "TEXT_LINES"),
        (b"1\r", "TEXT_LINES"),
        (b"1 ", "TEXT_LINE_BYTES"),
        (b"1 2 3 4\n", "TEXT_CELLS"),
        (b"1,,,,,,,\n", "TEXT_CELLS"),
    ],
)
def test_a_small_gzip_of_a_huge_table_is_refused_unparsed(
    workdir, monkeypatch, text, limit
):
    monkeypatch.setattr(limits, limit, 10_000)
    Path("bomb.gz").write_bytes(gzip.compress(text * 10**6, compresslevel=1))
    tracemalloc.start()
    try:
        with pytest.raises(qg.InputError, match=r"over the limit of 10,000.*\.npy"):
            read_table("bomb.gz", "data")
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_at_the_limits_is_read(workdir, monkeypatch, encoding):
    monkeypatch.setattr(limits, "TEXT_LINES", 20_001)
    monkeypatch.setattr(limits, "TEXT_CELLS", 40_001)
    Path("full.csv").write_bytes(("1.25, 2.5\r\n" * 20_000).encode(encoding))
    assert read_table("full.csv", "data").values.shape == (20_000, 2)


def test_a_full_disk_leaves_none_of_several_files(tmp_path, monkeypatch):
    def fsync(descriptor):
        if os.fstat(descriptor).st_size > 10:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    content = {
        tmp_path / "small": b"1",
        tmp_path / "large": bytes(99),
        tmp_path / "last": b"2",
    }
    with pytest.raises(
        OSError, match=r"device; nothing was written or replaced: '.*large'"
    ):
        files.write_all(content, overwrite=False)
    assert not list(tmp_path.iterdir())
