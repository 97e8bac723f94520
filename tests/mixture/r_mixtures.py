"""Expected values from R's mclust, which ``make r-values`` writes.

They are EM from the true classes of iris and of standardised wine, with no regularisation and a
tolerance of 1e-12: the log-likelihood, the number of parameters and the mixing weights.
"""

import json
from pathlib import Path

R_MIXTURES = json.loads(Path(__file__).with_suffix(".json").read_text())
CODES = list(R_MIXTURES["iris"])
NAMES = ["full", "tied", "diag", "spherical"]
R_OPTIONS = json.loads(Path(__file__).with_name("r_mixture_options.json").read_text())
"""The same with ``priorControl()`` or with ``Vinv``, from tests/r_values/mixture_options.R."""
