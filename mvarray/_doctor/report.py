"""What the doctor found, as text and as plain data."""

from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any


@dataclass(frozen=True)
class Check:
    device: str
    dtype: str
    algorithm: str
    error: float | None
    """Relative to the largest entry of the result. None if there is no finite result."""
    seconds: float | None
    kernels: tuple[str, ...]
    """The overrides that served, as "backend:primitive"."""
    problem: str | None

    def line(self) -> str:
        error = "-" if self.error is None else f"{self.error:.0e}"
        time = "-" if self.seconds is None else f"{1000 * self.seconds:.1f}"
        by_backend = groupby((name.split(":") for name in self.kernels), lambda pair: pair[0])
        served = [f"{by}: {', '.join(name for _, name in pairs)}" for by, pairs in by_backend]
        line = f"  {self.algorithm:32}{error:>7}{time:>9}  {'; '.join(served) or 'portable'}"
        return line if self.problem is None else f"{line}\n    FAILED: {self.problem}"


@dataclass(frozen=True)
class Report:
    libraries: dict[str, str]
    devices: dict[str, str]
    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether something was checked, and nothing failed."""
        return bool(self.checks) and all(check.problem is None for check in self.checks)

    def as_dict(self) -> dict[str, Any]:
        """The report in types that ``json.dumps`` takes."""
        return {"ok": self.ok, **asdict(self)}

    def as_text(self) -> str:
        lines = ["Libraries", *(f"  {name:10}{state}" for name, state in self.libraries.items())]
        lines += ["", "Devices"]
        lines += [f"  {name:16}{about}".rstrip() for name, about in self.devices.items()]
        for title, checks in groupby(self.checks, lambda check: f"{check.device}, {check.dtype}"):
            lines += ["", f"{title:34}{'error':>7}{'ms':>9}  kernels"]
            lines += [check.line() for check in checks]
        n_checks, n_failed = len(self.checks), sum(bool(check.problem) for check in self.checks)
        verdict = f"{n_failed} of {n_checks} checks FAILED." if n_failed else None
        verdict = verdict or (f"All {n_checks} checks passed." if n_checks else "No device found.")
        return "\n".join([*lines, "", verdict])

    __str__ = as_text
