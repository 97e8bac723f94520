"""The command dedupe."""

import mvarray
from mvarray._reporting import progress_bar
from mvarray._text import counted
from mvarray.cli._job import Job, Outcome


def dedupe(job: Job) -> Outcome:
    options = job.options
    with progress_bar(job.progress, options.command, 1) as advance:
        found = mvarray.near_duplicates(
            job.rows, options.threshold, metric=options.metric, n_clusters=options.k
        )
        advance()
    n_kept = int(found.keep.sum())
    search = (
        "exact" if options.k is None else f"among the nearest of {counted(options.k, 'cluster')}"
    )
    lines = [
        f"Duplicates within a {options.metric} distance of {options.threshold:g}, search {search}",
        f"Kept {counted(n_kept, 'row')}, dropped {job.n_rows - n_kept:,}",
    ]
    results = {"keep": found.keep, "duplicate_of": found.duplicate_of}
    return Outcome(
        None, results.copy, {"n_kept": n_kept, "n_dropped": job.n_rows - n_kept}, lines, []
    )
