"""Draw docs/images/wine.png. Run ``python -m examples.draw_wine [FILE]`` from the checkout."""

import sys

from matplotlib.figure import Figure
from sklearn.datasets import load_wine

import mvarray

wine = load_wine()
X = (wine.data - wine.data.mean(axis=0)) / wine.data.std(axis=0, ddof=1)
names = [name.replace("_", " ").removesuffix(" of diluted wines") for name in wine.feature_names]
mixture = mvarray.gaussian_mixture(X, 3, covariance_type="VVE", n_init=5, random_state=0)

figure = Figure(figsize=(14, 4.2), layout="constrained")
left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1.2, 1))
mvarray.plot.clusters(X, mixture, ax=left).set_title("A Gaussian mixture of 178 wines")
mvarray.plot.biplot(
    X, mvarray.pca(X, 2), labels=mixture.labels, feature_names=names, max_arrows=9, ax=middle
).set_title("Principal components")
mvarray.plot.dendrogram(mvarray.linkage(X, "ward"), n_clusters=3, ax=right).set_title("Ward's tree")
for ax in (left, middle, right):
    ax.get_legend().remove()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "docs/images/wine.png", dpi=100)
