"""Gaussian mixtures beside scikit-learn and TorchGMM."""

import logging
import time
import warnings
from functools import cache, partial

import numpy as np

import mvarray
from bench import datasets, machine
from bench.harness import Contest, Measurement, Race, installed

N_COMPONENTS = 16
N_ITERATIONS = 20
REG_COVAR = 1e-6


@cache
def fashion_components():
    X = datasets.fashion() - datasets.fashion().mean(axis=0)
    _, vectors = np.linalg.eigh((X.T @ X).astype(np.float64))
    return X @ vectors[:, :-33:-1].astype(np.float32)


def shared_start(X, covariance_type):
    """Equal weights, random rows as means, and the variances of all the data."""
    means = X[np.random.default_rng(0).choice(len(X), N_COMPONENTS, replace=False)]
    precision = 1 / X.var(axis=0)
    precision = np.diag(precision) if covariance_type == "full" else precision
    weights = np.full(N_COMPONENTS, 1 / N_COMPONENTS, np.float32)
    return weights, means, np.stack([precision] * N_COMPONENTS)


def fit_estimator(estimator, covariance_type, X, weights, means, precisions):
    model = estimator(
        N_COMPONENTS,
        covariance_type=covariance_type,
        init_params="random_from_data",  # the cheapest, as the given start replaces it
        weights_init=weights,
        means_init=means,
        precisions_init=precisions,
        reg_covar=REG_COVAR,
        max_iter=N_ITERATIONS,
        tol=0,
    ).fit(X)
    return model.weights_, model.means_, model.precisions_cholesky_


def fit_torchgmm(covariance_type, X, weights, means, precisions):
    """TorchGMM's own EM module. Its estimator cannot start from given precisions."""
    import torch
    from torchgmm.base.data import DataLoader, collate_tensor, dataset_from_tensors
    from torchgmm.bayes import GaussianMixture
    from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule
    from torchgmm.bayes.gmm.model import GaussianMixtureModel, GaussianMixtureModelConfig

    for name in ("pytorch_lightning", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.ERROR)
    X = torch.as_tensor(X)
    model = GaussianMixtureModel(
        GaussianMixtureModelConfig(N_COMPONENTS, X.shape[1], covariance_type)
    )
    model.component_probs.copy_(torch.as_tensor(weights))
    model.means.copy_(torch.as_tensor(means))
    model.precisions_cholesky.copy_(torch.as_tensor(precisions).sqrt())  # they are diagonal
    module = GaussianMixtureLightningModule(
        model, convergence_tolerance=0, covariance_regularization=REG_COVAR, is_batch_training=False
    )
    module.configure_callbacks = list  # no early stop, for equal work
    options = {"accelerator": X.device.type, "devices": 1, "enable_progress_bar": False}
    trainer = GaussianMixture(trainer_params=options).trainer(max_epochs=N_ITERATIONS)
    loader = DataLoader(dataset_from_tensors(X), batch_size=len(X), collate_fn=collate_tensor)
    trainer.fit(module, loader)
    return model.component_probs, model.means, model.precisions_cholesky


def negative_log_likelihood(X, fitted):
    """Per row, in float64 and by none of the contenders."""
    from scipy.special import logsumexp

    from mvarray_backends.arrays import to_host

    terms = []
    for weight, mean, factor in zip(*(to_host(x).astype(float) for x in fitted), strict=True):
        factor = np.diag(factor) if factor.ndim == 1 else factor
        squares = np.square((X - mean) @ factor).sum(axis=1)
        terms.append(np.log(weight) + np.log(np.diag(factor)).sum() - squares / 2)
    return X.shape[1] * np.log(2 * np.pi) / 2 - logsumexp(terms, axis=0).mean()


def em_contest(covariance_type):
    from sklearn.mixture import GaussianMixture

    X = fashion_components()
    start = shared_start(X, covariance_type)
    torchgmm = installed(torchgmm={"TorchGMM": partial(fit_torchgmm, covariance_type)})
    per_row = X.shape[1] * (X.shape[1] if covariance_type == "full" else 2)
    return Contest(
        inputs=(X, *start),
        ours=partial(fit_estimator, mvarray.GaussianMixture, covariance_type),
        peers={
            "scikit-learn": partial(fit_estimator, GaussianMixture, covariance_type),
            **torchgmm,
        },
        loss=partial(negative_log_likelihood, X),
        loss_name="negative log-likelihood per row",
        loss_is_fine=lambda ours, theirs: ours <= theirs + 1e-3,
        loss_reference="scikit-learn",
        flops=4 * N_ITERATIONS * len(X) * N_COMPONENTS * per_row,
        warm_up_inputs=(X[:4000], *start),
        cuda_peers=torchgmm,
    )


def large_fit_memory(options):
    """A whole default fit on the CPU, with its k-means start."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1_000_000, 64), dtype=np.float32)
    X += rng.standard_normal((256, 64), dtype=np.float32)[rng.integers(256, size=len(X))]
    fit = partial(
        mvarray.gaussian_mixture, n_components=256, covariance_type="diag", random_state=0
    )
    with mvarray.config(n_threads=options.threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(X[:20_000], max_iter=1)
        peak, start = machine.watch_peak_memory(), time.perf_counter()
        result = fit(X)
    seconds, megabytes = time.perf_counter() - start, peak()
    measured = f"{megabytes:.0f} MB beyond the input, {result.n_iter} iterations in {seconds:.1f} s"
    return measured, bool(megabytes <= 500 and result.converged)


_TITLE = f"{N_ITERATIONS} EM iterations, fashion's first 32 components, k={N_COMPONENTS}"
JOBS = [
    Race("mixture-full", f"{_TITLE}, full", 4, partial(em_contest, "full")),
    Race("mixture-diag", f"{_TITLE}, diag", 3, partial(em_contest, "diag")),
    Measurement(
        "mixture-memory", "Default diag fit, 1,000,000×64, k=256", "500 MB", large_fit_memory
    ),
]
