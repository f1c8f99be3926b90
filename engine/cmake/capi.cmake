# libihqsp, the public C API, and the other files that `ihqsp bundle` copies.
if(NOT CMAKE_SYSTEM_NAME MATCHES "^(Linux|Windows)$")
  return()
endif()

file(STRINGS pyproject.toml ihqsp_release REGEX "^version = " LIMIT_COUNT 1)
string(REGEX REPLACE "^version = \"(.*)\"" "\\1" ihqsp_release "${ihqsp_release}")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS pyproject.toml)

set(sources bind cpu_runner detector device_session geometry gpu_runner ihqsp job kernels model
  readings reconstructor runtime scan scan_plan self_check session)
list(TRANSFORM sources REPLACE ".+" "engine/capi/\\0.cpp")
ihqsp_add_library(ihqsp engine/capi/exports.map ${sources})
target_compile_definitions(ihqsp PRIVATE IHQSP_VERSION="${ihqsp_release}")
target_link_libraries(ihqsp PRIVATE ihqsp_core ihqsp_os)

add_executable(scan_threads EXCLUDE_FROM_ALL tests/engine/capi/scan_threads.cpp)
target_link_libraries(scan_threads PRIVATE ihqsp ihqsp_os)
add_dependencies(scan_threads ihqsp_ops)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(ihqspConfigVersion.cmake
  VERSION "${ihqsp_release}" COMPATIBILITY AnyNewerVersion)

install(FILES engine/capi/ihqsp.h engine/capi/ihqspConfig.cmake LICENSE docs/model-card.md
  "${CMAKE_CURRENT_BINARY_DIR}/ihqspConfigVersion.cmake" DESTINATION ihqsp_native)
