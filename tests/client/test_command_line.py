import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

import backsim
from backsim._cli import main
from tests.client.jobs import ENDLESS, MODEL, QUICK, numbers
from tests.stack import PATIENCE_SECONDS, family, is_alive, kill, until

COMMAND = [sys.executable, "-m", "backsim", "run"]


@pytest.fixture
def job_file(tmp_path):
    def write(job):
        (tmp_path / "job.json").write_text(json.dumps(job))
        return str(tmp_path / "job.json")

    return write


@contextmanager
def on_a_terminal(*arguments, **environment):
    """Yield a `backsim run` whose stderr is a terminal, and a function that waits for its text."""
    screen, device = pty.openpty()
    command = subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.PIPE,
        stderr=device,
        env=os.environ | environment,
        # Tests started in a shell's background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    process = psutil.Process(command.pid)
    shown = bytearray()

    def find(pattern):
        while select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 65536))
        assert b"Traceback" not in shown, shown.decode()
        return re.search(pattern, shown.decode(errors="replace"))

    with command:
        try:
            yield command, lambda pattern: until(lambda: find(pattern))
        finally:
            with suppress(psutil.Error):
                kill(family(process))
            os.close(screen)
            os.close(device)


def test_with_no_server_it_prints_json_alone_and_removes_its_folder(job_file, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    done = subprocess.run(
        [*COMMAND, job_file(QUICK), "--json"],
        capture_output=True,
        cwd=scratch,
        env=os.environ | {"TMPDIR": str(scratch), "BACKSIM_API_KEY": "meant-for-another-server"},
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    assert numbers(json.loads(done.stdout)) == numbers(backsim.run(**QUICK).to_dict())
    assert b"\r" not in done.stderr
    assert not list(scratch.glob("backsim*"))


def test_the_data_flag_replaces_the_jobs_data(job_file, server_url, tmp_path, monkeypatch, capsys):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    (tmp_path / "here" / "new.csv").write_text("thickness\n20\n\n30\n40\n")
    job = job_file(QUICK | {"data": "absent.csv"})
    assert main(["run", job, "--server", server_url, "--data", "new.csv"]) == 0
    printed = capsys.readouterr()
    expected = backsim.run(**QUICK | {"data": [20, None, 30, 40]})
    assert f"Log-likelihood: {expected.log_likelihood:.3f}" in printed.out
    assert printed.err.startswith("backsim: warning: new.csv: Empty rows")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": MODEL.replace("x[t-1]", "z[t-1]")}, "line 8"),
        ({"model": MODEL.replace("exp(-x)", "sqrt(-x^2)")}, "row 1"),
        ({"data": "absent.csv"}, "absent.csv"),
        ({"idempotency_key": "k"}, "Unknown field"),
    ],
)
def test_an_error_is_a_message_on_stderr(job_file, server_url, capsys, change, cause):
    assert main(["run", job_file(QUICK | change), "--server", server_url, "--json"]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.fullmatch(f"backsim: .*{cause}.*\n", printed.err)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["worker"], "--redis-url"),
        (["run", "job.yaml", "--server", "localhost:8000"], "looks like http://"),
    ],
)
def test_wrong_flags_are_explained(arguments, cause, capsys, monkeypatch):
    monkeypatch.delenv("BACKSIM_REDIS_URL", raising=False)
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_ctrl_c_under_the_bar_prints_lines_that_reattach(job_file, server_url):
    with on_a_terminal(job_file(ENDLESS), "--server", server_url) as (command, shows):
        shows(r"running +\d+%\|")
        command.send_signal(signal.SIGINT)
        assert command.wait(PATIENCE_SECONDS) == 130
        job = eval(shows(r"job = (backsim\.Client.*\))")[1])
        assert command.stdout.read() == b""
    status = job.info()["status"]
    job.cancel()
    assert status == "running"


def test_sigterm_removes_the_private_server(job_file, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with on_a_terminal(job_file(ENDLESS), TMPDIR=str(scratch)) as (command, shows):
        shows(r"running +\d+%\|")
        processes = family(psutil.Process(command.pid))
        command.terminate()
        assert command.wait(PATIENCE_SECONDS) == 143
    assert len(processes) > 3
    until(lambda: not any(map(is_alive, processes)))
    assert not list(scratch.glob("backsim*"))
