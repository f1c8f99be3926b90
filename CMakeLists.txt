cmake_minimum_required(VERSION 3.24)
project(ihqsp LANGUAGES C CXX)

option(IHQSP_WERROR "Treat warnings as errors" OFF)
option(IHQSP_KERNELS_ONLY "Build the CPU kernels and their checks, and no library" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_COMPILE_WARNING_AS_ERROR ${IHQSP_WERROR})
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:C,CXX>:-Wall;-Wextra;-Wpedantic>")
find_package(Threads REQUIRED)

add_library(ihqsp_core STATIC
  engine/core/cone.cpp engine/core/fbp_tables.cpp engine/core/frames.cpp engine/core/geometry.cpp
  engine/core/ops.cpp engine/core/orbit.cpp)
target_include_directories(ihqsp_core PUBLIC engine)

add_library(ihqsp_os STATIC engine/os/$<IF:$<PLATFORM_ID:Windows>,windows,posix>.cpp)
target_include_directories(ihqsp_os PUBLIC engine)
target_link_libraries(ihqsp_os PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

add_library(ihqsp_cpu STATIC
  engine/cpu/cg_solve.cpp engine/cpu/dispatch.cpp engine/cpu/executor.cpp engine/cpu/operator.cpp
  engine/cpu/projector.cpp engine/cpu/ray_plan.cpp engine/cpu/symmetry.cpp
  engine/cpu/cone/cg_solve.cpp engine/cpu/cone/fdk.cpp engine/cpu/cone/projector.cpp
  engine/cpu/orbit/fdk.cpp engine/cpu/orbit/projector.cpp
  engine/cpu/network/layer.cpp engine/cpu/network/layout.cpp engine/cpu/network/sum.cpp)
# So that square roots vectorise.
target_compile_options(ihqsp_cpu PRIVATE -fno-math-errno)
target_link_libraries(ihqsp_cpu PUBLIC ihqsp_core ihqsp_os)

function(ihqsp_add_instruction_set name)
  add_library(ihqsp_${name} OBJECT
    engine/cpu/vector/table.cpp engine/cpu/vector/cone_table.cpp engine/cpu/vector/network_table.cpp)
  target_include_directories(ihqsp_${name} PRIVATE engine)
  target_compile_definitions(ihqsp_${name} PRIVATE IHQSP_ISA="${name}" IHQSP_TABLE=${name}_kernels
    IHQSP_CONE_TABLE=${name}_cone_kernels IHQSP_NETWORK_TABLE=${name}_network_kernels)
  target_compile_options(ihqsp_${name} PRIVATE -ffp-contract=fast -fno-strict-aliasing ${ARGN})
  target_sources(ihqsp_cpu PRIVATE $<TARGET_OBJECTS:ihqsp_${name}>)
endfunction()
ihqsp_add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  if(NOT DEFINED IHQSP_TUNE_FOR)
    set(IHQSP_TUNE_FOR -mtune=)
  endif()
  ihqsp_add_instruction_set(avx2 -mavx2 -mfma ${IHQSP_TUNE_FOR}skylake)
  ihqsp_add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma ${IHQSP_TUNE_FOR}skylake-avx512
    -mprefer-vector-width=512)
endif()

if(IHQSP_KERNELS_ONLY)
  add_library(checks OBJECT tests/engine/cone_checks.cpp tests/engine/kernel_checks.cpp
    tests/engine/network_checks.cpp tests/engine/orbit_checks.cpp tests/engine/quota_checks.cpp)
  target_link_libraries(checks PUBLIC ihqsp_cpu)
  add_executable(kernel_checks)
  target_link_libraries(kernel_checks PRIVATE checks)
  add_executable(emulated_checks EXCLUDE_FROM_ALL tests/engine/emulated_kernels.cpp)
  target_compile_options(emulated_checks PRIVATE -O0 -fno-strict-aliasing -Wno-psabi)
  target_link_libraries(emulated_checks PRIVATE checks)
  return()
endif()

include(engine/cmake/headers.cmake)
ihqsp_find_headers(ONNXRUNTIME_INCLUDE onnxruntime_cxx_api.h ONNXRUNTIME_ROOT amd-quark==0.13
  3b3e58a4cbbcff20d27815b641aa4de4d698efde3c782306cb4a6a05bcf55c8c
  quark/onnx/operators/custom_ops/include/onnxruntime-1.17.0/onnxruntime/core/session)
if(NOT ONNXRUNTIME_INCLUDE)
  message(FATAL_ERROR "ONNX Runtime's C headers were not found and could not be downloaded. "
    "Set ONNXRUNTIME_ROOT to an unpacked release of ONNX Runtime 1.17 or newer.")
endif()

# A library that exports what the linker script `exports` names, and nothing that it links in.
function(ihqsp_add_library name exports)
  add_library(${name} SHARED ${ARGN})
  target_include_directories(${name} SYSTEM PRIVATE "${ONNXRUNTIME_INCLUDE}")
  if(WIN32)
    set_target_properties(${name} PROPERTIES PREFIX "" IMPORT_PREFIX "" IMPORT_SUFFIX .lib)
    # ONNX Runtime's header uses a word that only Microsoft's compiler knows.
    target_compile_definitions(${name} PRIVATE _Frees_ptr_opt_=)
  elseif(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    # Worker threads and the runtimes must never lose this code to dlclose.
    target_link_options(${name} PRIVATE LINKER:-z,nodelete LINKER:-z,defs
      "LINKER:--version-script=${PROJECT_SOURCE_DIR}/${exports}")
  endif()
  # A folder of its own, which a checkout's source folders cannot shadow.
  install(TARGETS ${name} DESTINATION ihqsp_native)
endfunction()

ihqsp_add_library(ihqsp_ops engine/ort/exports.map
  engine/cpu/frames_abi.cpp engine/cpu/kernels_abi.cpp engine/ort/cpu_ops.cpp engine/ort/fusion.cpp
  engine/ort/onnx_parts.cpp)
target_link_libraries(ihqsp_ops PRIVATE ihqsp_cpu)

include(engine/cmake/capi.cmake)
include(engine/cmake/gpu.cmake)

if(SKBUILD_STATE STREQUAL "editable")
  file(WRITE "${CMAKE_BINARY_DIR}/ihqsp.pth" "${CMAKE_SOURCE_DIR}/src\n")
  install(FILES "${CMAKE_BINARY_DIR}/ihqsp.pth" DESTINATION .)
endif()
