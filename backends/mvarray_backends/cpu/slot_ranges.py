"""The limits that all searches of every slot share, and how they cut the slots among tasks."""

from mvarray_backends import settings

MOST_SLOTS = 2**24  # the kernels compare groups as floats
_MOST_TASK_WORK, _MOST_PARTS = 2**33, 16  # Ctrl-C is seen between tasks


def part_count(work: int, n_spans: int, least_task_work: int) -> int:
    """How many ranges to cut the slots into, given the ``work`` of each span of the queries.

    Costs are exact, so the answer does not depend on the cut.
    """
    threads = settings.thread_count()
    worthwhile = min(threads, work // least_task_work) if n_spans < 4 * threads else 1
    return max(1, worthwhile, min(work // _MOST_TASK_WORK, _MOST_PARTS))
