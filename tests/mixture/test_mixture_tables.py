"""Mixtures of real tables: gaps, mixed units and summaries."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import mvarray
from mvarray import GaussianMixture, gaussian_mixture
from mvarray_backends.portable.gaussian import labelled_moments
from tests.mixture.mixture_helpers import (
    assert_close,
    assert_same_fit,
    assert_same_partition,
    each_model,
    fit,
    matrices,
    steps,
    unconverged_allowed,
)
from tests.support.programs import ROOT

CODES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()  # noqa: SIM905
RNG = np.random.default_rng(0)
LABELS = np.arange(60) % 2
CENTERS = np.array([[0.0, 0, 0, 0], [5, 4, -4, 6]])
WHOLE = CENTERS[LABELS] + RNG.normal(size=(60, 4)) @ (np.eye(4) + 0.3)
X = np.where(RNG.random(WHOLE.shape) < 0.2, np.nan, WHOLE)
X[3], X[4, 1:] = np.nan, np.nan
HAS_VALUE, COMPLETE = ~np.isnan(X).all(axis=1), ~np.isnan(X).any(axis=1)
COUNTS = RNG.integers(0, 4, 60).astype(float)
UNITS = np.array([1e-3, 1.0, 40.0, 1e4])


def by_the_book(rows, weights, means, covariances, sides=None):
    """Each row's log joint densities, completions and conditional covariances."""
    (n, p), k = rows.shape, len(means)
    joint = np.tile(np.log(weights), (n, 1))
    filled, spread = np.empty((n, k, p)), np.empty((n, k, p, p))
    for i, row in enumerate(rows):
        o = ~np.isnan(row)
        for j, (mean, S) in enumerate(zip(means, covariances, strict=True)):
            gap, own = row[o] - mean[o], S[o][:, o]
            slopes = S[:, o] @ np.linalg.inv(own)
            filled[i, j], spread[i, j] = mean + slopes @ gap, S - slopes @ S[o]
            log_volume = np.linalg.slogdet(2 * np.pi * own)[1]
            joint[i, j] -= (log_volume + gap @ np.linalg.solve(own, gap)) / 2
        if sides is not None:
            joint[i, k] -= np.log(sides[o]).sum()
    return joint, filled, spread


@each_model(["full", "tied", "diag", "spherical"], "tied", "diag")
def test_steps_are_those_of_the_textbook(backend, model):
    noise = model in ("tied", "diag")
    rows, counts = X[HAS_VALUE], COUNTS[HAS_VALUE]
    used = rows[counts > 0]
    sides = np.nanmax(used, axis=0) - np.nanmin(used, axis=0) if noise else None
    first = np.array([0.4, 0.5, 0.1] if noise else [0.4, 0.6])
    weights, means, S = first, CENTERS + 1, np.tile(4 * np.eye(4), (2, 1, 1))
    given = {"full": S, "tied": S[0], "diag": np.full((2, 4), 4.0), "spherical": np.full(2, 4.0)}
    options = {"weights_init": first[:2], "means_init": means, "covariances_init": given[model]}
    options |= {"covariance_type": model, "noise": noise, "reg_covar": 0, "missing": "ml"}
    found = steps(backend, X, 2, 2, sample_weight=COUNTS, **options)
    for _ in range(2):
        joint, filled, spread = by_the_book(rows, weights, means, S, sides)
        shares = softmax(joint, axis=1) * counts[:, None]
        weights, shares = shares.sum(axis=0) / counts.sum(), shares[:, :2]
        sizes = shares.sum(axis=0)
        means = np.einsum("nk,nkp->kp", shares, filled) / sizes[:, None]
        squares = np.einsum("nki,nkj->nkij", filled - means, filled - means) + spread
        S = np.einsum("nk,nkij->kij", shares, squares) / sizes[:, None, None]
        S = {
            "full": S,
            "tied": np.tile(np.average(S, axis=0, weights=sizes), (2, 1, 1)),
            "diag": S * np.eye(4),
            "spherical": np.einsum("kii->k", S)[:, None, None] / 4 * np.eye(4),
        }[model]
    assert_close(backend, found.means, means)
    np.testing.assert_allclose(matrices(backend, found), S, atol=backend.tolerance(1e-8, 1e-3))
    joint, filled, _ = by_the_book(X, weights, means, S, sides)
    total = float(COUNTS @ logsumexp(joint, axis=1))
    assert_close(backend, found.log_likelihood, total)
    assert_close(backend, found.bic, float(found.n_parameters * np.log(counts.sum()) - 2 * total))

    new, shares = backend.array(X), softmax(joint, axis=1)
    assert_close(backend, found.score_samples(new), logsumexp(joint, axis=1))
    assert_close(backend, found.predict_proba(new), shares)
    labels = np.where(HAS_VALUE & (joint.argmax(axis=1) < 2), joint.argmax(axis=1), -1)
    assert backend.host(found.labels).tolist() == labels.tolist()
    expected = np.einsum("nk,nkp->np", shares[:, :2], filled)
    if noise:
        expected += shares[:, 2:] * (np.nanmin(used, axis=0) + sides / 2)
    imputed = found.impute(new)
    assert_close(backend, imputed, np.where(np.isnan(X), expected, X))
    assert (backend.host(imputed) == backend.host(new))[~np.isnan(X)].all()
    summary = found.summary()
    assert backend.host(summary.sizes).tolist() == [COUNTS[labels == j].sum() for j in (0, 1)]
    assert_close(backend, summary.deviations, np.sqrt(np.einsum("kii->ki", S)))
    assert (f"Noise has a share of {weights[-1]:.1%}" in str(summary)) == noise


def test_one_component_has_the_moments_of_lavaan():
    expected = json.loads((ROOT / "tests/stats/r_incomplete.json").read_text())["airquality"]
    frame = pd.read_csv(ROOT / "examples/data/airquality.csv")
    model = GaussianMixture(missing="ml", reg_covar=0, tol=1e-13).fit(frame)
    np.testing.assert_allclose(model.means_[0], expected["mean"], rtol=1e-5)
    np.testing.assert_allclose(model.covariances_[0], expected["covariance"], rtol=1e-4, atol=1e-3)
    row, seen = frame.iloc[4].dropna(), frame.iloc[4].notna().to_numpy()
    marginal = multivariate_normal(model.means_[0, seen], model.covariances_[0][seen][:, seen])
    assert model.score_samples(frame)[4] == pytest.approx(marginal.logpdf(row))
    pd.testing.assert_frame_equal(model.impute(frame).where(frame.notna()), frame.astype(float))


@each_model(CODES, usual=("EII", "VEI", "EVI", "VVE", "VEV", "VVV"))
def test_every_model_climbs_from_its_own_starts(backend, model):
    found = steps(backend, X, 2, 6, covariance_type=model, missing="ml", random_state=0, n_init=2)
    assert np.diff(backend.host(found.history)).min() > -backend.tolerance(1e-9, 1e-3)
    assert_same_partition(backend.host(found.labels)[COMPLETE], LABELS[COMPLETE])
    fitted = backend.host(found.weights), backend.host(found.means), matrices(backend, found)
    joint = by_the_book(X, *(x.astype(float) for x in fitted))[0]
    assert_close(backend, found.log_likelihood, float(logsumexp(joint, axis=1).sum()))


@pytest.mark.parametrize("model", ["full", "diag"])
def test_all_options_go_together(model, monkeypatch):
    monkeypatch.setattr("mvarray.mixture._gaussian.fit._PLAIN_STEPS", 0)
    options = {"prior": "default", "noise": True, "standardize": True, "n_init": 2, "tol": 1e-6}
    rows = np.vstack([X, [[40, np.nan, 30, -40], [-30, 40, np.nan, np.nan]]]) * UNITS
    found = gaussian_mixture(
        rows, 2, covariance_type=model, missing="ml", random_state=0, **options
    )
    assert np.diff(found.history).min() > -1e-9
    assert found.labels[-2:].tolist() == [-1, -1]
    assert found.score_samples(rows).sum() == pytest.approx(found.log_likelihood)


@pytest.mark.parametrize("missing", ["drop", "ml"])
@each_model(["full"])
def test_a_batch_is_its_problems(backend, model, missing):
    options = {"missing": missing, "standardize": True, "init_labels": LABELS}
    options |= {"covariance_type": model}
    both = steps(backend, np.stack([X, WHOLE * 3]), 2, 2, **options)
    for index, rows in enumerate([X, WHOLE * 3]):
        assert_same_fit(backend, both, steps(backend, rows, 2, 2, **options), (index, ...))
    assert backend.host(both.labels)[:, 3].tolist() == [-1, 1]
    assert both.impute(backend.array(X)).shape == (2, 60, 4)


@pytest.mark.parametrize("missing", ["drop", "ml"])
@pytest.mark.parametrize("source", ["stream", "dask", "repeated"])
def test_sources_agree(missing, source):
    labels = np.where(HAS_VALUE, LABELS, -1)
    options = {"missing": missing, "standardize": True, "prior": "default", "max_iter": 1}
    weighted = {"init_labels": labels, "sample_weight": COUNTS}
    with unconverged_allowed():
        expected = gaussian_mixture(X, 2, **weighted, **options)
        if source == "repeated":
            places = np.repeat(np.arange(60), COUNTS.astype(int))
            found = gaussian_mixture(X[places], 2, init_labels=labels[places], **options)
        else:
            rows = lambda: iter([X[:3], X[3:4], X[4:]])  # noqa: E731
            if source == "dask":
                rows = pytest.importorskip("dask.array").from_array(X, chunks=(30, 4))
            found = gaussian_mixture(rows, 2, **weighted, **options)
            np.testing.assert_array_equal(found.labels, expected.labels)
            np.testing.assert_allclose(found.impute(rows), expected.impute(X))
    np.testing.assert_allclose(found.covariances, expected.covariances)
    np.testing.assert_allclose(found.bic, expected.bic)
    np.testing.assert_array_equal(found.summary().sizes, expected.summary().sizes)


@pytest.mark.parametrize("options", [{}, {"family": mvarray.VonMisesFisher()}])
def test_drop_fits_the_complete_rows_and_keeps_places(options):
    call = mvarray.fit_mixture if options else gaussian_mixture
    found = call(X, 2, missing="drop", init_labels=LABELS, **options)
    expected = call(X[COMPLETE], 2, init_labels=LABELS[COMPLETE], **options)
    assert found.bic == expected.bic
    assert found.labels.tolist() == found.predict(X).tolist()
    assert ((found.labels == -1) == ~COMPLETE).all()
    assert (np.isnan(found.predict_proba(X)).all(axis=1) == ~COMPLETE).all()
    assert found.score(X) == pytest.approx(expected.score(X[COMPLETE]))
    assert found.summary().sizes.tolist() == found.summary(X).sizes.tolist()
    with pytest.raises(ValueError, match='missing="drop"'):
        expected.predict(X)
    with pytest.raises(ValueError, match="no row of X to score"):
        found.score(X[~COMPLETE])


def test_what_is_never_observed_is_named():
    rows = WHOLE.copy()
    rows[:30, 0] = rows[30:, 2] = np.nan
    assert gaussian_mixture(rows, 1, covariance_type="diag", missing="ml").converged
    with pytest.raises(ValueError, match="Columns 0 and 2 of X are never observed together"):
        gaussian_mixture(rows, 1, missing="ml")
    with pytest.raises(ValueError, match="Column 0 of X is never observed"):
        gaussian_mixture(rows[:30], 1, missing="ml")


def test_an_empty_component_is_reseeded_among_gaps(monkeypatch):
    def checked(rows, means, whiteners, labels, *, weights):
        assert labels.min() >= 0  # or a kernel writes outside its array
        return labelled_moments(rows, means, whiteners, labels, weights=weights)

    monkeypatch.setattr("mvarray.mixture._gaussian.filling.labelled_moments", checked)
    found = gaussian_mixture(X, 2, missing="ml", init_labels=0 * LABELS, covariance_type="tied")
    assert_same_partition(found.labels[COMPLETE], LABELS[COMPLETE])


@each_model(["spherical", "tied", "EEV"])
def test_standard_units_give_a_density_in_the_units_of_the_data(backend, model):
    scale = (WHOLE * UNITS).std(axis=0)
    options = {"covariance_type": model, "init_labels": LABELS, "reg_covar": 0.01}
    found = fit(backend, WHOLE * UNITS, 2, standardize=True, noise=10 * scale.prod(), **options)
    plain = fit(backend, WHOLE * UNITS / scale, 2, noise=10.0, **options)
    assert_close(backend, found.means / found.scale, plain.means)
    np.testing.assert_allclose(
        matrices(backend, found) / np.outer(scale, scale),
        matrices(backend, plain),
        atol=backend.tolerance(1e-9, 1e-4),
    )
    total = float(backend.host(plain.log_likelihood) - 60 * np.log(scale).sum())
    assert_close(backend, found.log_likelihood, total)
    assert_close(backend, found.history[-1], total)
    assert_close(backend, found.score(backend.array(WHOLE * UNITS)), total / 60)


@pytest.mark.parametrize("model", ["spherical", "full"])
def test_the_estimator_keeps_its_units_and_continues(model, tmp_path):
    rows = X * UNITS
    options = {"covariance_type": model, "missing": "ml", "standardize": True, "tol": 0}
    options |= {"init_labels": LABELS, "reg_covar": 0}
    with unconverged_allowed():
        expected = GaussianMixture(2, max_iter=2, **options).fit(rows)
        first = GaussianMixture(2, max_iter=1, warm_start=True, **options).fit(rows)
        given = {f"{name}_init": getattr(first, f"{name}_") for name in ("weights", "means")}
        for form in ("covariances", "precisions"):
            start = given | {f"{form}_init": getattr(first, f"{form}_")}
            further = gaussian_mixture(rows, 2, max_iter=1, **start, **options)
            np.testing.assert_allclose(further.covariances, expected.covariances_)
        np.testing.assert_allclose(first.fit(rows).covariances_, expected.covariances_)
    np.testing.assert_allclose(first.scale_, np.nanstd(rows, axis=0))
    mvarray.save(first, tmp_path / "model")
    for opened in (mvarray.load(tmp_path / "model"), pickle.loads(pickle.dumps(first))):
        assert opened.bic(rows) == pytest.approx(further.bic)
        assert str(opened.summary()) == str(further.summary())
        assert opened.sample(3)[0].shape == (3, 4)
    if model == "spherical":
        with pytest.raises(ValueError, match="once standardize has changed"):
            first.set_params(standardize=False).fit(rows)


def test_selection_takes_both_options():
    options = {"missing": "ml", "standardize": True, "random_state": 0, "n_init": 1}
    best = mvarray.select_mixture(X * UNITS, [1, 2], covariance_types="tied", **options).best
    assert_same_partition(best.labels[COMPLETE], LABELS[COMPLETE])
    assert best.score(X * UNITS) * HAS_VALUE.sum() == pytest.approx(best.log_likelihood)


def test_a_checkpoint_knows_the_options(tmp_path):
    options = {"random_state": 0, "checkpoint": tmp_path / "fit", "missing": "ml"}
    assert gaussian_mixture(X, 2, **options).bic == gaussian_mixture(X, 2, **options).bic
    for change in ({"standardize": True}, {"missing": "drop"}):
        with pytest.raises(ValueError, match="belongs to another fit"):
            gaussian_mixture(X, 2, **options | change)
