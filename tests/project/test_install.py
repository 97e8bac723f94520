"""The package works once installed, outside the checkout, with neither PyTorch nor CuPy."""

import shutil
import subprocess
import sys
import zipfile

from tests.support.programs import ROOT

PROGRAM = """
import importlib.util, numpy as np, mvarray
assert "site-packages" in mvarray.__file__
assert not importlib.util.find_spec("torch") and not importlib.util.find_spec("cupy")
X = np.repeat(np.eye(32, dtype=np.float32), 100, axis=0)
print(sorted(set(np.bincount(mvarray.KMeans(32, random_state=0).fit(X).labels_).tolist())))
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def test_wheel_and_git_installs(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, cwd=source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"mvarray", "mvarray_backends"}
    assert "mvarray/py.typed" in names

    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    python = tmp_path / "env/bin/python"
    install = (sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile")
    run(*install, wheel, cwd=tmp_path)
    assert run(python, "-c", PROGRAM, cwd=tmp_path) == "[100]"

    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *arguments, cwd=source)
    run(*install, "--force-reinstall", "--no-deps", f"git+{source.as_uri()}", cwd=tmp_path)
    assert run(python, "-c", PROGRAM, cwd=tmp_path) == "[100]"
