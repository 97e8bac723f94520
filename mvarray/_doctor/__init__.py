"""The self-test behind ``python -m mvarray doctor``."""

from mvarray._doctor.report import Report
from mvarray._doctor.run import run_doctor

__all__ = ["Report", "run_doctor"]
