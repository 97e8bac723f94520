"""Find what lies behind 13 chemical measurements of 178 Italian wines.

Run ``python -m examples.factor_analysis`` from the checkout. The data come with scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_wine

import mvarray

wine = load_wine()
X, names = wine.data, np.array(wine.feature_names)

adequacy, sphericity = mvarray.kmo(X), mvarray.bartlett_sphericity(X)
print(f"Sampling adequacy {adequacy.overall:.2f}; no correlation: p = {sphericity.p_value:.0e}")
n_factors = int(mvarray.parallel_analysis(X, random_state=0).n_factors)
print(f"Parallel analysis finds {n_factors} factors.")

fit = mvarray.factor_analysis(X, n_factors, rotation="varimax", standardize=True)
scores = fit.transform(X)
for j, loadings in enumerate(fit.loadings.T):
    print(f"\nFactor {j + 1} explains {fit.explained_variance_ratio[j]:.0%} of the variance.")
    for i in np.argsort(-np.abs(loadings)):
        if abs(loadings[i]) >= 0.5:
            print(f"  {loadings[i]:+.2f}  {names[i]}")
    # The analysis never saw the cultivars.
    means = [f"{scores[wine.target == cultivar, j].mean():+.2f}" for cultivar in range(3)]
    print(f"  Mean score of the three cultivars: {', '.join(means)}")

print(f"\nLeast explained: {names[fit.uniquenesses.argmax()]}")
print(f"Test that the factors suffice: chi-square {fit.chi2:.1f} on {fit.dof} degrees of freedom")
