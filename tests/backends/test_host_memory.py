import sys

import pytest

from mvarray_backends.host_memory import free_host_bytes
from tests.support.programs import run_python

V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
SYSTEMS = {
    "no limit": (1_024_000, {"proc/self/cgroup": "0::/", V2 + "memory.max": "max"}),
    "a container of version 2": (
        9000 - 8000 + 3000 + 500 + 20,
        {
            "proc/self/cgroup": "0::/",
            V2 + "memory.max": "9000",
            V2 + "memory.current": "8000",
            V2 + "memory.stat": "file 4500\nshmem 1000\ninactive_file 3000\nactive_file 500\n"
            "slab_reclaimable 20",
        },
    ),
    "a limit on a group above": (
        5000 - 4000,
        {
            "proc/self/cgroup": "0::/job/step",
            V2 + "job/memory.max": "5000",
            V2 + "job/memory.current": "4000",
            V2 + "job/step/memory.max": "3000",
            V2 + "job/step/memory.current": "100",
        },
    ),
    "a container of version 1, whose path is the host's": (
        9000 - 8000 + 3500,
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/",
            V1 + "memory.limit_in_bytes": "9000",
            V1 + "memory.usage_in_bytes": "8000",
            V1 + "memory.stat": "inactive_file 1\ntotal_inactive_file 3000\ntotal_active_file 500",
        },
    ),
    "a group of version 1 beyond its limit": (
        0,
        {
            "proc/self/cgroup": "4:memory:/job",
            V1 + "memory.limit_in_bytes": "9223372036854771712",
            V1 + "job/memory.limit_in_bytes": "700",
            V1 + "job/memory.usage_in_bytes": "800",
        },
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_container_leaves_its_limit_less_what_cannot_be_reclaimed(tmp_path, system):
    expected, files = SYSTEMS[system]
    for name, text in {"proc/meminfo": "MemFree: 5 kB\nMemAvailable:   1000 kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert free_host_bytes(str(tmp_path)) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_result_beyond_ulimit_is_refused_with_a_remedy():
    program = """
        import resource
        import numpy as np
        from mvarray import pairwise_distances

        pages = int(open("/proc/self/statm").read().split()[0])
        limit = pages * resource.getpagesize() + 200 * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        try:
            pairwise_distances(np.ones((5500, 1)))
        except MemoryError as error:
            print(error)
    """
    assert "but 0.2 GB of memory are free. Use distance_blocks" in run_python(program)
