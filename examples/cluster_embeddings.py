"""Cluster the 32,000 token embeddings of the WordLlama model, and show some of the clusters.

Run ``python -m examples.cluster_embeddings`` from the checkout. The first run downloads the
``wordllama`` wheel (16 MB) with pip, for its data alone.
"""

import json
import time

import numpy as np

import mvarray
from bench.datasets import tokens, wordllama_file

N_CLUSTERS = 1024

embeddings = tokens()
tokenizer = wordllama_file("wordllama/tokenizers/l2_supercat_tokenizer_config.json")
vocabulary = json.loads(tokenizer.read_text(encoding="utf-8"))["model"]["vocab"]
words = np.array(sorted(vocabulary, key=vocabulary.get))

print("Loading the CPU kernels. The first run on a machine compiles them.")
mvarray.kmeans(embeddings[:2000], 50, metric="cosine", random_state=0)

start = time.perf_counter()
result = mvarray.kmeans(embeddings, N_CLUSTERS, metric="cosine", random_state=0)
seconds = time.perf_counter() - start
print(
    f"{len(embeddings):,} embeddings of {embeddings.shape[1]} dimensions in {N_CLUSTERS:,} "
    f"clusters: {result.n_iter} iterations, inertia {result.inertia:,.0f}, {seconds:.2f} s\n"
)
for word in ["Monday", "guitar", "Germany", "algorithm", "doctor"]:
    members = words[result.labels == result.labels[vocabulary[f"▁{word}"]]]
    whole_words = [member[1:] for member in members if member.startswith("▁")]
    print(f"{word:>10}: {', '.join(whole_words[:9])}")
