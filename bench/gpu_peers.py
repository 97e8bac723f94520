"""Lloyd iterations by the GPU peers, for ``--device cuda``. Each takes CUDA tensors.

``X`` is (n, p) or (b, n, p), with a start to match. The harness synchronises the whole device
around each call, which covers these libraries' own streams.
"""

import importlib.util

from bench.kmeans_peers import ITERATIONS, faiss_options


def flash_kmeans(X, start):
    from flash_kmeans import batch_kmeans_Euclid

    batch, starts = (x.reshape(-1, *x.shape[-2:]) for x in (X, start))
    centers = batch_kmeans_Euclid(
        batch, start.shape[-2], max_iters=ITERATIONS, tol=0.0, init_centroids=starts.clone()
    )[1]
    return centers.reshape(start.shape)


def cuml_kmeans(X, start):
    import cupy
    from cuml.cluster import KMeans

    # cuML wants a tolerance above zero.
    options = {"max_iter": ITERATIONS, "tol": 1e-30, "n_init": 1, "output_type": "cupy"}
    model = KMeans(n_clusters=len(start), init=cupy.asarray(start), **options)
    return model.fit(cupy.asarray(X)).cluster_centers_


def faiss_gpu(X, start):
    """FAISS's k-means reads host arrays, so its time includes the copies."""
    import faiss

    model = faiss.Kmeans(X.shape[1], len(start), gpu=1, **faiss_options(X))
    model.train(X.cpu().numpy(), init_centroids=start.cpu().numpy())
    return model.centroids


def _problem_by_problem(peer):
    def call(X, start):
        return peer(X, start) if X.ndim == 2 else list(map(peer, X, start))

    return call


def lloyd_peers():
    """The peers that are installed. The CPU build of FAISS does not count."""
    peers = {}
    if importlib.util.find_spec("flash_kmeans"):
        peers["flash-kmeans"] = flash_kmeans
    if importlib.util.find_spec("cuml"):
        peers["cuML"] = _problem_by_problem(cuml_kmeans)
    if importlib.util.find_spec("faiss") and importlib.import_module("faiss").get_num_gpus() > 0:
        peers["FAISS-GPU"] = _problem_by_problem(faiss_gpu)
    return peers
