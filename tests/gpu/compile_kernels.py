"""Compile every launch of the Triton overrides for a GPU that need not be here.

Run as a program, since a process that interprets Triton cannot compile it. It prints JSON.
"""

import inspect
import json
import re
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from mvarray_backends import settings
from mvarray_backends.gpu import distances, eigh, euclidean, gaussian, nearest, segments
from mvarray_backends.portable.distances import COORDINATE_KINDS


def launch_everything():
    def call(override, *args):
        inspect.unwrap(override)(*args)

    labels = torch.zeros((1, 48), dtype=torch.int64)
    for dtype in (torch.float32, torch.float64, torch.float16, torch.bfloat16):
        # Aligned sizes let Triton pipeline its loads, which takes the most shared memory.
        X = torch.ones((1, 48, 64), dtype=dtype)
        centers = X.to(torch.promote_types(dtype, torch.float32))
        call(nearest.nearest_center, X, centers)
        call(segments.segment_sums, X, labels, centers)
        if X.dtype != centers.dtype:
            continue
        call(nearest.nearest_center, X, centers[:, :3])
        with settings.using(tf32=True):
            call(nearest.nearest_center, X, centers)
        call(gaussian.gaussian_e_step, X, centers, centers, centers[..., 0])
        for kind in COORDINATE_KINDS:
            call(distances.coordinate_distances, X, X, kind)
        for rows in (X, X[..., :3]):
            call(euclidean.squared_distances, rows, rows)
        for side in eigh._SIDES:
            call(eigh.symmetric_eigvalsh, X[:, :side, :side])
    # Triton turns an argument of 1 into a constant, which has another type.
    single = torch.ones((1, 1, 1))
    call(nearest.nearest_center, single, single)
    call(segments.segment_sums, single, labels[:, :1], single)


def main(capability):
    target = GPUTarget("cuda", capability, 32)
    backend, reports = make_backend(target), {}

    def compile_instead(kernel, *args, grid, warmup, **options):
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound = bind(*args, **options)
        parsed, signature, constants, hints = kernel._pack_args(backend, options, *bound)
        source = ASTSource(kernel, signature, constants, hints)
        built = triton.compile(source, target=target, options=parsed.__dict__)
        ptx, ir = built.asm["ptx"], built.asm["ttir"]
        reports[built.hash] = {
            "kernel": kernel.__name__,
            "type": str(args[0].dtype),
            "options": options,
            "shared": built.metadata.shared,
            "cubin": len(built.asm["cubin"]),
            "products": sorted(set(re.findall(r"mma\S*?\.(f\d+\.(?:b?f16|tf32|f64))", ptx))),
            "atomics": "tt.atomic" in ir,
            "narrow_products": len(re.findall(r"arith\.muli [^\n]*xi32>", ir)),
        }

    JITFunction.run = compile_instead
    launch_everything()
    print(json.dumps(list(reports.values())))


if __name__ == "__main__":
    main(int(sys.argv[1]))
