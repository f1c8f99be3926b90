#!/bin/sh
# Installs the nvcc that builds the wheel as FOLDER/nvidia/cu13/bin/nvcc, from NVIDIA's own wheels.
# Usage: tools/install_nvcc.sh PYTHON FOLDER
set -eu
# CUDA 13.0, so that every driver for 13 can also compile the PTX.
"$1" -m pip install --quiet --no-compile --only-binary :all: --upgrade --target "$2" \
  'cuda-toolkit[cccl,crt,cudart,nvcc,nvvm]==13.0.2'
ln -sfn lib "$2/nvidia/cu13/lib64"  # where nvcc looks
