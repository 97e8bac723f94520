"""R's values for the wine data, and small tools for comparing loadings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from tests.support.datasets import standardized_wine
from tests.support.programs import ROOT

R_VALUES = json.loads((Path(__file__).parent / "r_wine.json").read_text())
BFI_CHECKS = json.loads((Path(__file__).parent / "r_bfi_checks.json").read_text())
WINE = standardized_wine()[0]


def bfi_items():
    return pd.read_csv(ROOT / "examples" / "data" / "bfi.csv").iloc[:, 1:26].to_numpy(float)


def alignment(found, expected):
    """The signed permutation P for which ``found @ P`` is nearest to ``expected``."""
    expected = np.asarray(expected)
    products = found.T @ expected
    chosen = linear_sum_assignment(-np.abs(products))
    P = np.zeros_like(products)
    P[chosen] = np.sign(products[chosen])
    return P


def aligned(found, expected):
    return found @ alignment(found, expected)


def factor_data(n_rows, n_columns, n_factors, *, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(n_rows, n_factors)) @ rng.normal(size=(n_factors, n_columns))
    return common + noise * rng.normal(size=(n_rows, n_columns)) * rng.uniform(0.5, 1.5, n_columns)
