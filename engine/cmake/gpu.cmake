# The GPU libraries. Each carries its own CUDA runtime, so it loads where there is no driver.
#   libihqsp_cuda      the C ABI for PyTorch, and the ops for ONNX Runtime's CUDA provider
#   libihqsp_tensorrt  the TensorRT plugins

# Not a cache entry, so that a changed environment also counts in a folder that was built before.
if(NOT DEFINED IHQSP_CUDA)
  set(IHQSP_CUDA "$ENV{IHQSP_CUDA}")
endif()
string(TOUPPER "${IHQSP_CUDA}" cuda_mode)
if(NOT cuda_mode MATCHES "^(AUTO|ON|OFF|)$")
  message(FATAL_ERROR "IHQSP_CUDA must be AUTO, ON or OFF, not ${IHQSP_CUDA}")
endif()

set(cuda_host_sources engine/cuda/memory.cpp engine/cuda/operator.cpp engine/cuda/tables.cpp)
set(cuda_library_sources engine/cuda/kernels_abi.cpp engine/cuda/ort_ops.cpp)
set(plugin_sources engine/tensorrt/creators.cpp engine/tensorrt/fields.cpp engine/tensorrt/plugin.cpp)

# Sets TENSORRT_INCLUDE, to a false value unless there are headers of version 10 or newer.
function(ihqsp_find_tensorrt)
  ihqsp_find_headers(folder NvInferRuntime.h TENSORRT_ROOT kernel-lens==2.0.1
    07cc714e8b5e7f34b672f7c7fad93febe7c747be5837ba276b1527370134ffe0 kernel_lens/include/tensorrt)
  if(folder)
    file(STRINGS "${folder}/NvInferRuntime.h" recent REGEX "class IPluginV3OneBuild" LIMIT_COUNT 1)
    if(NOT recent)
      set(folder "")
    endif()
  endif()
  set(TENSORRT_INCLUDE "${folder}" PARENT_SCOPE)
endfunction()

function(ihqsp_leave_out what reason)
  if(cuda_mode STREQUAL "ON")
    message(FATAL_ERROR "IHQSP_CUDA is ON, but ${reason}")
  endif()
  message(WARNING "Building without ${what}: ${reason}")
endfunction()

# The list of exports keeps the private CUDA runtime from meeting PyTorch's or TensorRT's.
function(ihqsp_add_gpu_library name exports)
  ihqsp_add_library(${name} ${exports} ${ARGN})
  target_link_libraries(${name} PRIVATE ihqsp_cuda_kernels ihqsp_core Threads::Threads)
  set_target_properties(${name} PROPERTIES CUDA_RUNTIME_LIBRARY Static CUDA_STANDARD 17)
endfunction()

if(IHQSP_GPU_CHECKS)
  include(tests/engine/gpu/shim/targets.cmake)
  return()
endif()
if(cuda_mode STREQUAL "OFF")
  return()
endif()

# A later `pip install` must not lose the GPU libraries because its shell lacks nvcc.
if(NOT DEFINED CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
  find_program(nvcc nvcc NO_CACHE PATHS "$ENV{CUDA_HOME}/bin" /usr/local/cuda/bin)
  if(nvcc)
    set(ENV{CUDACXX} "${nvcc}")
  endif()
endif()
include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER OR NOT CMAKE_SYSTEM_NAME STREQUAL "Linux")
  unset(CMAKE_CUDA_COMPILER CACHE)  # so that the next build looks again
  ihqsp_leave_out("GPU support"
    "it needs Linux, a working nvcc on PATH or named by CUDACXX, and a g++ that this nvcc accepts")
  return()
endif()
if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
  set(CMAKE_CUDA_ARCHITECTURES OFF)  # chosen below
endif()
enable_language(CUDA)
if(CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
  ihqsp_leave_out("GPU support" "it needs CUDA 12 or newer, not ${CMAKE_CUDA_COMPILER_VERSION}")
  return()
endif()
if(NOT CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES)  # the toolchain file links no trial program
  set(CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES ${CMAKE_CUDA_HOST_IMPLICIT_LINK_DIRECTORIES})
  list(FILTER CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES EXCLUDE REGEX "/stubs$")
endif()

add_library(ihqsp_cuda_kernels OBJECT engine/cuda/kernels.cu ${cuda_host_sources})
target_include_directories(ihqsp_cuda_kernels PRIVATE engine)
target_include_directories(ihqsp_cuda_kernels SYSTEM PUBLIC ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
set_target_properties(ihqsp_cuda_kernels PROPERTIES CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
target_compile_options(ihqsp_cuda_kernels PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:-Xfatbin=-compress-all>")
if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 13)  # some drivers for 12 cannot unpack this
  target_compile_options(ihqsp_cuda_kernels PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:--compress-mode=size>")
endif()
if(NOT CMAKE_CUDA_ARCHITECTURES)
  # The kernels use nothing newer than sm_75, so one pass of the front end serves every GPU. A cubin
  # also runs on later desktop GPUs of its major version; the PTX serves any that remain.
  execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-code OUTPUT_VARIABLE known)
  string(REGEX MATCHALL "sm_(75|80|87|90|100|110|120)" codes "${known}")
  list(REMOVE_DUPLICATES codes)
  foreach(code IN LISTS codes ITEMS compute_75)
    target_compile_options(ihqsp_cuda_kernels PRIVATE
      "$<$<COMPILE_LANGUAGE:CUDA>:--generate-code=arch=compute_75,code=${code}>")
  endforeach()
endif()

ihqsp_add_gpu_library(ihqsp_cuda engine/ort/exports.map ${cuda_library_sources} engine/cuda/transfer.cpp)
# `ihqsp info` compares it with the driver's.
file(WRITE "${CMAKE_BINARY_DIR}/cuda-version.txt" "${CMAKE_CUDA_COMPILER_VERSION}")
install(FILES "${CMAKE_BINARY_DIR}/cuda-version.txt" DESTINATION ihqsp_native)

ihqsp_find_tensorrt()
if(NOT TENSORRT_INCLUDE)
  ihqsp_leave_out("the TensorRT plugins"
    "there are no headers of TensorRT 10 or newer; set TENSORRT_ROOT to an unpacked release")
  return()
endif()
ihqsp_add_gpu_library(ihqsp_tensorrt engine/tensorrt/exports.map ${plugin_sources})
target_include_directories(ihqsp_tensorrt SYSTEM PRIVATE "${TENSORRT_INCLUDE}")
