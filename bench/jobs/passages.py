"""A million sentence embeddings in 4,096 clusters: approximate fits, and exact assignment."""

import statistics
import time
import warnings
from functools import cache, partial
from pathlib import Path

import mvarray
from bench import datasets
from bench.harness import Contest, Measurement, Race, installed, wanted
from mvarray_backends.arrays import to_host

K = 4096
PLOT = Path(__file__).parents[2] / "docs" / "images" / "passages.png"
# Each effort's rival, how many times faster it must be, and the inertia that it may have.
TARGETS = {
    "low": ("SuperKMeans hierarchical", 1.2, 1),
    "medium": ("SuperKMeans flat", 4, 1),
    "high": ("FAISS", 10, 1.005),
}
_READ_ONCE_BEYOND_SECONDS = 30
_ASSIGNED_ROWS = 300_000


def ours(X, k, effort):
    options = {"algorithm": "auto", "effort": effort, "compute_labels": False, "random_state": 0}
    return mvarray.kmeans(X, k, **options).centers


def superkmeans(X, k, **options):
    from superkmeans import SuperKMeans

    return SuperKMeans(k, X.shape[1], **options).train(X)


def faiss_kmeans(X, k):
    import faiss

    model = faiss.Kmeans(X.shape[1], k, min_points_per_centroid=1)
    model.train(X)
    return model.centroids


def mean_square(X, centers, labels):
    """In float64. Labels that are not the nearest can only raise it."""
    parts = (slice(start, start + 4096) for start in range(0, len(X), 4096))
    return sum(((X[p] - centers[labels[p]].astype(float)) ** 2).sum() for p in parts) / len(X)


def fits(options):
    X = datasets.passages()
    contenders = {f"mvarray {effort}": partial(ours, effort=effort) for effort in TARGETS}
    contenders |= installed(
        superkmeans={
            "SuperKMeans hierarchical": partial(superkmeans, hierarchical=True),
            "SuperKMeans refined": partial(superkmeans, hierarchical=True, iters_refinement=2),
            "SuperKMeans flat": partial(superkmeans, hierarchical=False),
        },
        faiss={"FAISS": faiss_kmeans},
    )
    contenders = wanted(contenders, options)
    readings, inertias = {name: [] for name in contenders}, {}
    with warnings.catch_warnings(), mvarray.config(n_threads=options.threads):
        warnings.simplefilter("ignore")
        for name, fit in contenders.items():
            fit(X[:10_000], K if name.startswith("mvarray") else 256)
        for repeat in range(options.repeats):
            for name, fit in contenders.items():
                if repeat and readings[name][0] > _READ_ONCE_BEYOND_SECONDS:
                    continue
                began = time.perf_counter()
                centers = fit(X, K)
                readings[name].append(time.perf_counter() - began)
                if not repeat:
                    inertias[name] = mean_square(X, centers, our_neighbors(X, centers))
    seconds = {name: statistics.median(own) for name, own in readings.items()}
    print(f"  {'':26}{'seconds':>9}{'readings':>10}  inertia a row")
    for name in contenders:
        print(f"  {name:26}{seconds[name]:9.1f}{len(readings[name]):10}  {inertias[name]:.4f}")
    if options.plot:
        draw(seconds, inertias)
    return judge(seconds, inertias)


def judge(seconds, inertias):
    words, met = [], []
    for effort, (rival, speed, allowed) in TARGETS.items():
        if (name := f"mvarray {effort}") in seconds and rival in seconds:
            ratio, share = seconds[rival] / seconds[name], inertias[name] / inertias[rival]
            words.append(f"{effort} {ratio:.1f}× {rival} at {share - 1:+.1%}")
            met.append(ratio >= speed and share <= allowed)
    return ", ".join(words) or "no ratio", all(met) if len(met) == len(TARGETS) else None


def draw(seconds, inertias):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for library, marker in (("mvarray", "o"), ("SuperKMeans", "s"), ("FAISS", "D")):
        names = [name for name in seconds if name.startswith(library)]
        style = "-" if library == "mvarray" else ""
        ax.plot(
            *([own[name] for name in names] for own in (seconds, inertias)),
            marker + style,
            label=library,
        )
        for name in names:
            point = seconds[name], inertias[name]
            ax.annotate(name.partition(" ")[2], point, (6, 4), textcoords="offset points")
    ax.set(xscale="log", xlabel="Seconds to the centres", ylabel="Inertia a row")
    ax.set_title(f"1,000,000×256 passages, k={K:,}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(0.1)
    ax.legend()
    figure.savefig(PLOT, dpi=110)


def our_predict(X, centers):
    model = mvarray.KMeans(len(centers))
    model.cluster_centers_ = centers
    return model.predict(X)


def our_neighbors(X, centers):
    return mvarray.nearest_neighbors(X, centers).indices[:, 0]


def faiss_search(X, centers):
    import faiss

    return faiss.knn(X, centers, 1)[1][:, 0]


@cache
def some_centers():
    return ours(datasets.passages(), K, "low")


def assignment(call):
    X, centers = datasets.passages()[:_ASSIGNED_ROWS], some_centers()
    return Contest(
        inputs=(X, centers),
        ours=call,
        peers=installed(faiss={"FAISS": faiss_search}),
        loss=lambda labels: mean_square(X, centers, to_host(labels)),
        loss_name="inertia a row",
        loss_is_fine=lambda ours, peer: ours <= (1 + 1e-9) * peer,
        flops=2 * X.size * K,
        warm_up_inputs=(X[:10_000], centers),
    )


JOBS = [
    Measurement(
        "passages-fit",
        f"algorithm='auto' on 1,000,000×256 passages, k={K:,}, centres only",
        ", ".join(f"{speed:g}×" for _, speed, _ in TARGETS.values()),
        fits,
    ),
    Race(
        "passages-predict",
        "predict, 300,000 passages, k=4,096",
        1.5,
        partial(assignment, our_predict),
    ),
    Race(
        "passages-neighbors", "nearest_neighbors, the same", 1.5, partial(assignment, our_neighbors)
    ),
]
