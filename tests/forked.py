"""Run a command in a process of its own, without waiting for its libraries to load.

The process is forked from one that has imported those libraries and done nothing else. It
imports the package itself, so it shares no state with the tests or with other commands.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

PROGRAMS = "python", "qg-likelihood", "cobaya-run"
_LIBRARIES = ["astropy.io.fits", "cobaya.run", "getdist.plots", "scipy.stats", "tqdm"]


def run(program, *arguments):
    """The status and the output of one of the `PROGRAMS`. Python takes only ``-c CODE``."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as output:
        setting = dict(os.environ), _search_path(), output.name
        process = context.Process(target=_become, args=(program, arguments, *setting))
        process.start()  # in this working directory
        process.join()
        return process.exitcode, output.read()


@cache
def _search_path():
    """That of a new interpreter, to which neither pytest nor a test has added."""
    command = [sys.executable, "-P", "-c", "import sys; print(*sys.path, sep='\\n')"]
    return subprocess.check_output(command, text=True).splitlines()


def _become(program, arguments, environment, search_path, output):
    os.environ.clear()
    os.environ.update(environment)
    for stream in sys.stdout, sys.stderr:
        os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND), stream.fileno())
    if program == "python":
        flag, code = arguments
        assert flag == "-c"
        sys.argv, sys.path = [flag], ["", *search_path]
        exec(code, {"__name__": "__main__"})
    else:
        script = str(Path(sys.executable).with_name(program))
        sys.argv, sys.path = [script, *arguments], search_path
        runpy.run_path(script, run_name="__main__")
