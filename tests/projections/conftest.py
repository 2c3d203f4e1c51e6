import pytest

from jlrp import hardware
from jlrp.hardware import kernels


@pytest.fixture(scope="module")
def path(request):
    """The compiled kernels if they are there, JAX alone, or the programs of an accelerator."""
    kinds = {"gpu": hardware.GPU, "tpu": hardware.TPU}
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "jax":
            patch.setattr(kernels, "status", lambda: kernels.Status(False, "for a test"))
        with hardware.assuming(kinds.get(request.param, hardware.CPU)):
            yield request.param
