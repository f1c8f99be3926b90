# The GPU sources, compiled for the CPU against the shim. Included by gpu.cmake for IHQSP_GPU_CHECKS.
set(shim "${CMAKE_CURRENT_LIST_DIR}")
ihqsp_find_tensorrt()
if(NOT TENSORRT_INCLUDE)
  message(FATAL_ERROR "TensorRT's headers are missing")
endif()
file(WRITE "${CMAKE_BINARY_DIR}/tensorrt_include.txt" "${TENSORRT_INCLUDE}")
file(WRITE "${CMAKE_BINARY_DIR}/onnxruntime_include.txt" "${ONNXRUNTIME_INCLUDE}")
set_source_files_properties(engine/cuda/kernels.cu PROPERTIES
  LANGUAGE CXX COMPILE_OPTIONS "-xc++;-O2;-Wno-unknown-pragmas")

add_library(shim STATIC "${shim}/runtime.cpp")
target_include_directories(shim PUBLIC "${shim}")
target_include_directories(shim SYSTEM PUBLIC "${TENSORRT_INCLUDE}" "${ONNXRUNTIME_INCLUDE}")
target_link_libraries(shim PUBLIC ihqsp_core Threads::Threads)

add_library(shim_host OBJECT ${cuda_host_sources})
target_link_libraries(shim_host PUBLIC shim)

add_library(shim_cuda SHARED engine/cuda/kernels.cu ${cuda_library_sources})
target_compile_definitions(shim_cuda PRIVATE IHQSP_ORT_PROVIDER="CPUExecutionProvider")
target_link_libraries(shim_cuda PRIVATE shim_host)
target_link_options(shim_cuda PRIVATE LINKER:-z,nodelete)

add_library(stored_fields MODULE "${shim}/stored_fields.cpp")
target_link_libraries(stored_fields PRIVATE shim)

function(add_sanitized name sanitizers)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE -fsanitize=${sanitizers} -fno-sanitize-recover=all -g1)
  target_link_options(${name} PRIVATE -fsanitize=${sanitizers})
  target_link_libraries(${name} PRIVATE shim)
endfunction()

set(runner_sources "${shim}/run_plugin.cpp" ${plugin_sources} engine/cuda/kernels.cu)
add_sanitized(run_plugin_address address,undefined,float-cast-overflow
  ${runner_sources} ${cuda_host_sources})
add_sanitized(run_plugin_thread thread ${runner_sources} $<TARGET_OBJECTS:shim_host>)
foreach(runner run_plugin_address run_plugin_thread)
  target_compile_definitions(${runner} PRIVATE IHQSP_MOST_SUMMING_BLOCKS=4)
endforeach()
add_sanitized(faulty_address address "${shim}/faulty_kernels.cpp")
add_sanitized(faulty_thread thread "${shim}/faulty_kernels.cpp")
add_custom_target(gpu_checks DEPENDS
  shim_cuda stored_fields run_plugin_address run_plugin_thread faulty_address faulty_thread)
