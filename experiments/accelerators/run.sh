#!/usr/bin/env bash
# Usage: run.sh ENVIRONMENT TARGET... libtpu calls a cloud metadata address unless it is told not
# to. So it has an environment of its own, whose Python starts only here, with no network.
set -euo pipefail
environment=$(cd "$1" && pwd)
shift
if ! unshare -rn true; then
    echo "make accelerators needs 'unshare -rn', to keep libtpu off the network" >&2
    exit 1
fi
nvcc=$(echo "$environment"/lib/python*/site-packages/nvidia/cuda_nvcc)
export JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 ALLOW_MULTIPLE_LIBTPU_LOAD=1 TPU_LOG_DIR=disabled
export TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0
export PATH="$nvcc/bin:$PATH" XLA_FLAGS="--xla_gpu_cuda_data_dir=$nvcc --xla_gpu_autotune_level=0"
export JAX_ENABLE_COMPILATION_CACHE=false TF_CPP_MIN_LOG_LEVEL=2
exec unshare -rn "$environment/bin/python" -m experiments.accelerators "$@"
