"""Rewrite constraints-dev.txt with the newest versions that resolve together: ``make lock``.

The arguments go to ``pip install``, which only resolves and installs nothing.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

LOCK = Path(__file__).parents[1] / "constraints-dev.txt"
HEADER = """\
# Development only: users may install whatever pyproject.toml allows. `make lock` writes this file.
# It keeps PyTorch's version, which is changed here by hand. Triton has a ceiling and no pin,
# because PyTorch's CUDA build asks for its own.
"""


def constraint(package: dict[str, str]) -> str:
    name = re.sub(r"[-_.]+", "-", package["name"]).lower()
    version = package["version"].partition("+")[0]  # a label such as +cpu names one build
    return f"{name}{'<=' if name == 'triton' else '=='}{version}"


def main() -> None:
    (torch,) = re.findall(r"^torch==\S+", LOCK.read_text(), re.M)
    resolve = ["install", "--dry-run", "--ignore-installed", "--quiet", "--report", "-"]
    command = [sys.executable, "-m", "pip", *resolve, torch, *sys.argv[1:]]
    report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    packages = [item["metadata"] for item in report["install"] if not item["is_direct"]]
    LOCK.write_text(HEADER + "".join(f"{line}\n" for line in sorted(map(constraint, packages))))


if __name__ == "__main__":
    main()
