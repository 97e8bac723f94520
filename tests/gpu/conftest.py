import pytest

from mvarray_backends import settings
from tests.support.backends import triton_backend


@pytest.fixture
def gpu():
    """The backend on which the Triton kernels run: a GPU, or else Triton's interpreter."""
    with triton_backend().active() as backend:
        yield backend


@pytest.fixture
def served():
    """The set of (primitive, backend) that have served so far in this test."""
    with settings.using(served=set()):
        yield settings.current().served
