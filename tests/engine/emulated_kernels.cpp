// Takes the place of cpu/dispatch.cpp, and gives the AVX-512 kernels on emulated instructions.
#include <type_traits>
#include <utility>

#include "emulated_avx512.hpp"

#define IHQSP_ISA "emulated avx512"
#define IHQSP_TABLE emulated_kernels
#define IHQSP_CONE_TABLE emulated_cone_kernels
#define IHQSP_NETWORK_TABLE emulated_network_kernels
#include "cpu/vector/cone_table.cpp"
#include "cpu/vector/network_table.cpp"
#include "cpu/vector/table.cpp"

const ihqsp::cpu::VectorKernels& ihqsp::cpu::vector_kernels() { return emulated_kernels; }
