"""Triton's interpreter, taught the two kinds of product that it gets wrong."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest


@contextmanager
def interpreting():
    """Left alone, it multiplies bfloat16's bits as integers, and treats TF32 as float32."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    tl, plain_dot = interpreter.tl, interpreter.InterpreterBuilder.create_dot

    def operand(handle, precision):
        if handle.dtype == tl.bfloat16:
            bits = handle.data.astype(np.uint32) << 16
        elif handle.dtype == tl.float32 and precision.name == "TF32":
            bits = handle.data.view(np.uint32) & np.uint32(0xFFFFE000)
        else:
            return handle
        return interpreter.TensorHandle(bits.view(np.float32), tl.float32)

    def dot(builder, a, b, total, precision, *more):
        a, b = operand(a, precision), operand(b, precision)
        return plain_dot(builder, a, b, total, precision, *more)

    # It patches the whole language again at each call of a device function. Once a launch will do.
    function, patched = interpreter.InterpretedFunction, set()
    plain_run, plain_call = function.run, function.__call__

    def run(kernel, *args, **kwargs):
        patched.clear()
        return plain_run(kernel, *args, **kwargs)

    def call(callee, *args, **kwargs):
        if callee.fn.__module__ in patched:
            return callee.rewrite()(*args, **kwargs)
        patched.add(callee.fn.__module__)
        return plain_call(callee, *args, **kwargs)

    with (
        mock.patch.object(interpreter.InterpreterBuilder, "create_dot", dot),
        mock.patch.multiple(function, run=run, __call__=call),
        np.errstate(all="ignore"),  # a GPU overflows in silence
    ):
        yield
