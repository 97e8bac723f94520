import json
from typing import NamedTuple

import pytest

from mvarray.cli._main import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


class Command:
    """Runs ``mvarray`` in this process, in an empty folder."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, *more):
        return Run(main([*line.split(), *more]), *self._capsys.readouterr())

    def json(self, line, *more):
        run = self(line, *more, "--json")
        assert run.code == 0, run.err
        return json.loads(run.out)

    def error(self, line, *more, code=1):
        run = self(line, *more)
        assert (run.code, run.out) == (code, "")
        assert run.err.startswith("mvarray: error: ")
        assert run.err.count("\n") == 1
        return run.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
