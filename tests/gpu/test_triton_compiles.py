"""Every launch configuration compiles for three generations of GPU. Nothing is run."""

import json

import pytest

from tests.support.programs import run_python

pytest.importorskip("triton")

# What one block may take, from the CUDA programming guide's table of compute capabilities.
SHARED_KIB = {80: 163, 89: 99, 90: 227}
KERNELS = {"propose", "settle", "sum_runs", "add_runs", "log_joint", "posterior_moments"}
KERNELS |= {"pair_distances", "jacobi"}


@pytest.mark.parametrize("capability", SHARED_KIB)
def test_every_configuration_compiles_and_fits(capability):
    program = f"from tests.gpu.compile_kernels import main; main({capability})"
    builds = json.loads(run_python(program, TRITON_INTERPRET="0"))
    assert {build["kernel"] for build in builds} == KERNELS
    for build in builds:
        assert build["cubin"] > 0
        assert build["shared"] <= 1024 * SHARED_KIB[capability], build
        assert not build["atomics"], build
        assert not build["narrow_products"], build  # no 32-bit index is multiplied by a stride
        # Tensor cores multiply half-precision rows into float32, and take TF32 only on request.
        wanted = {"torch.float16": ["f32.f16"], "torch.bfloat16": ["f32.bf16"]}.get(
            build["type"], []
        )
        if build["options"].get("PRECISION") == "tf32":
            wanted = ["f32.tf32"]
        products = [kind for kind in build["products"] if kind != "f64.f64"]
        assert products == (wanted if build["kernel"] == "propose" else []), build
