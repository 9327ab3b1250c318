"""Calling a function in one MATLAB or GNU Octave process, which is replaced if it hangs or dies.

Neither reads commands from a pipe in the same way, so each case and each answer travels in a file.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from shutil import which
from tempfile import TemporaryDirectory
from textwrap import indent

from scipy.io import savemat

from cvx_sca.errors import InputError
from cvx_sca.validation import case_files
from cvx_sca.validation.isolation import Reply, late
from cvx_sca.validation.matlab_code import MatlabFunction
from cvx_sca.validation.verdicts import Reference

PROGRAMS = {
    "matlab": ["-batch"],
    "octave-cli": ["--quiet", "--eval"],
    "octave": ["--no-gui", "--quiet", "--eval"],
}
STARTUP = 300.0
"""The seconds that the program may take to start. Left idle for as long, it ends by itself."""
POLL = 0.002

SERVER = """\
warning('off', 'all');
file = @(name) [getenv('CVX_SCA_FOLDER') filesep name];
while true
  fclose(fopen(file('ready'), 'w'));
  idle = tic;
  while ~exist(file('go'), 'file')
    if toc(idle) > {idle}, exit(1); end
    pause({poll});
  end
  delete(file('go'));
{answer}end
"""


def program() -> list[str] | None:
    """The command that runs a line of code; None if there is neither program."""
    return next(([path, *options] for name, options in PROGRAMS.items() if (path := which(name))), None)


class MatlabProcess:
    """The function, to be called as call(reference, seconds) -> Reply, and closed afterwards."""

    def __init__(self, function: MatlabFunction) -> None:
        if (command := program()) is None:
            raise InputError(
                "neither MATLAB nor GNU Octave is on the PATH; use export_cases and validate_answers"
            )
        self.function, self.command = function, [*command, "eval(fileread(getenv('CVX_SCA_SERVER')))"]
        self.process: subprocess.Popen[bytes] | None = None

    def __call__(self, reference: Reference, limit: float) -> Reply:
        function, suite = self.function, self.function.suite
        if self.process is None:
            self._start()
        case = {"cases": dict(suite.fields(reference))}
        savemat(self.folder / "cases.mat", case, oned_as="column", long_field_names=True)
        (self.folder / "go").touch()
        began = time.perf_counter()
        if not self._ready(limit):
            status = self.close()
            return (
                late(limit)
                if status is None
                else Reply(None, "crash", f"ended its process (exit status {status})")
            )
        seconds = time.perf_counter() - began
        try:
            (answer,) = case_files.read_answers(self.folder / "answers.mat", 1, function.keys)
        except InputError:
            return Reply(
                None, "shape", "returned a struct whose fields are not the model's Variables", seconds
            )
        return case_files.as_reply(answer, suite.shapes(reference), seconds)

    def _start(self) -> None:
        self._scratch = TemporaryDirectory(ignore_cleanup_errors=True)
        self.folder = Path(self._scratch.name)
        answer = indent(self.function.script("file('cases.mat')", "file('answers.mat')"), "  ")
        (server := self.folder / "server.m").write_text(SERVER.format(answer=answer, idle=STARTUP, poll=POLL))
        places = {"CVX_SCA_FOLDER": str(self.folder), "CVX_SCA_SERVER": str(server)}
        self.process = subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            cwd=self.function.folder,
            env=os.environ | places,
            process_group=0,
        )
        if not self._ready(STARTUP):
            raise InputError(f"{self.command[0]} did not start (exit status {self.close()})")

    def _ready(self, limit: float) -> bool:
        """Wait until the program asks for a case."""
        deadline, sign = time.monotonic() + limit, self.folder / "ready"
        while self.process and self.process.poll() is None and time.monotonic() < deadline:
            with suppress(FileNotFoundError, PermissionError):  # Windows removes no file that is still open.
                sign.unlink()
                return True
            time.sleep(POLL)
        return False

    def close(self) -> int | None:
        """Stop the program, and return its exit status if it had ended already."""
        process, self.process = self.process, None
        if process is None:
            return None
        status = process.poll()
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
        self._scratch.cleanup()
        return status
