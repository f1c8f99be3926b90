// The cone kernels with vectors of 16 floats, so that any processor can check AVX-512's logic.
#define IHQSP_WIDEST
#define IHQSP_CONE_TABLE widest_cone_kernels
#include "cpu/vector/cone_table.cpp"
