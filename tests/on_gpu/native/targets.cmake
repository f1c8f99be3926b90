# The programs that `make test-gpu` runs. build.py adds this file to the project's own build.
function(ihqsp_add_gpu_programs)
  set(here "${CMAKE_CURRENT_FUNCTION_LIST_DIR}")
  # As TensorRT does, it has its own CUDA runtime, and knows the plugins only by their library.
  # CMake links that runtime only to a target that has a CUDA source.
  file(CONFIGURE OUTPUT empty.cu CONTENT "")
  add_executable(run_plugin
    "${here}/../../engine/gpu/shim/run_plugin.cpp" "${CMAKE_BINARY_DIR}/empty.cu")
  target_compile_definitions(run_plugin PRIVATE IHQSP_REAL_DEVICE)
  target_include_directories(run_plugin PRIVATE "${here}")
  target_include_directories(run_plugin SYSTEM PRIVATE
    "${TENSORRT_INCLUDE}" ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
  target_link_libraries(run_plugin PRIVATE ihqsp_tensorrt)
  add_executable(planted_faults "${here}/planted_faults.cu")
  set_target_properties(run_plugin planted_faults PROPERTIES
    CUDA_RUNTIME_LIBRARY Static CUDA_STANDARD 17)
endfunction()
cmake_language(DEFER CALL ihqsp_add_gpu_programs)
