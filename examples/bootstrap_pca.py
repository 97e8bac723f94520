"""How certain are the principal components of 30 measurements of 569 tumours?

A thousand bootstrap samples are one batch, and so one call. Run
``python -m examples.bootstrap_pca`` from the checkout. The data come with scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

import mvarray

N_SAMPLES, N_COMPONENTS = 1000, 4

data = load_breast_cancer()
X = data.data
whole = mvarray.pca(X, N_COMPONENTS, standardize=True)

samples = X[np.random.default_rng(0).integers(len(X), size=(N_SAMPLES, len(X)))]
batch = mvarray.pca(samples, N_COMPONENTS, standardize=True)  # (1000, 569, 30) goes in

# A component's sign is arbitrary, so compare directions without it.
cosines = np.sum(batch.components * whole.components, axis=-1)
angles = np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))
print(f"{N_SAMPLES:,} bootstrap samples: share of variance, and how far the direction turns")
for j in range(N_COMPONENTS):
    low, high = np.percentile(batch.explained_variance_ratio[:, j], [2.5, 97.5])
    print(
        f"  PC{j + 1}  {whole.explained_variance_ratio[j]:5.1%}  (95% interval {low:5.1%} to "
        f"{high:5.1%})  median {np.median(angles[:, j]):4.1f} degrees"
    )

print("\nThe largest loadings on PC1")
aligned = batch.loadings[:, :, 0] * np.sign(cosines[:, :1])
for i in np.argsort(-np.abs(whole.loadings[:, 0]))[:5]:
    low, high = np.percentile(aligned[:, i], [2.5, 97.5])
    print(f"  {data.feature_names[i]:22}{whole.loadings[i, 0]:.3f}  ({low:.3f} to {high:.3f})")
