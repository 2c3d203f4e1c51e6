import pytest

from jlrp._backend.devices import CPU, GPU, TPU, assuming

PATHS = {"kernels": CPU, "jax": CPU._replace(has_kernels=False), "gpu": GPU, "tpu": TPU}


@pytest.fixture(scope="module")
def path(request):
    """The compiled kernels if they are there, JAX alone, or the programs of an accelerator."""
    with assuming(PATHS[request.param]):
        yield request.param
