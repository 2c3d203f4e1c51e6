"""All that depends on the hardware: block sizes, memory and the compiled kernels. Not public."""

from jlrp.hardware import kernels
from jlrp.hardware._kinds import (
    CPU,
    GPU,
    TPU,
    Hardware,
    apart,
    assuming,
    chunk_size,
    current,
    each,
    in_float64,
    keeps_float64,
    local_devices,
)
from jlrp.hardware._memory import (
    aligned_empty,
    budget,
    device_memory,
    format_bytes,
    host_memory,
    require_memory,
    to_device,
)
from jlrp.hardware._meshes import (
    automatic,
    is_tracing,
    off_mesh,
    replicated,
    scan,
    spread,
    varying_like,
)
from jlrp.hardware._programs import compile_afresh
from jlrp.hardware._threads import ahead, lanes, refuse_fork, side_by_side
from jlrp.hardware.kernels import either

__all__: list[str] = []
