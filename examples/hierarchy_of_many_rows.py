"""A hierarchy of a million sentence embeddings: Ward's tree over k-means centres.

Each centre is weighted by its cluster's size, so the tree goes on as Ward's would from those
clusters of rows. Run ``python -m examples.hierarchy_of_many_rows [rows.npy]`` from the checkout.
Without a file, the first run builds the benchmarks' passages, which takes a minute and 1 GB.
"""

import math
import sys

import numpy as np

import mvarray
from bench.datasets import passages_file

X = np.load(sys.argv[1] if len(sys.argv) > 1 else passages_file(), mmap_mode="r")
k = math.isqrt(len(X))

fit = mvarray.kmeans(X, k, algorithm="auto", random_state=0)
sizes = np.bincount(fit.labels, minlength=k)
Z = mvarray.linkage(fit.centers, "ward", sample_weight=sizes)

# A merge at height h adds h² / 2 to the rows' sum of squares.
rises = Z[:, 2] ** 2 / 2
total = fit.inertia + rises.sum()
print(f"{len(X):,} rows under a tree of {k:,} centres")
for n_groups in (count for count in (2, 8, 32, 128) if count < k):
    labels = mvarray.cut_tree(Z, n_groups)[fit.labels]  # one for each row
    counts, explained = np.bincount(labels), rises[k - n_groups :].sum() / total
    print(
        f"{n_groups:5} groups of {counts.min():,} to {counts.max():,} rows "
        f"explain {explained:.1%} of the variance"
    )
