"""The manual's examples run as written."""

import json
import re
import shutil

from backsim._cli import main
from tests.client.jobs import REPOSITORY, VARVE

PAGE = (REPOSITORY / "docs" / "python.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_the_python_examples(server_url, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python"):
        exec(block.replace("http://127.0.0.1:8000", server_url), names)
    printed = capsys.readouterr().out
    assert "Smoothed states" in printed
    assert "Did you mean 'Normal'?" in printed
    assert names["running"].info()["status"] == "cancelled"


def test_the_job_file(server_url, tmp_path, capsys):
    folder = shutil.copytree(VARVE, tmp_path / "varve")
    (text,) = blocks("yaml")
    (folder / "job.yaml").write_text(text)
    assert main(["run", str(folder / "job.yaml"), "--server", server_url, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["time"] == list(range(1, 635))
