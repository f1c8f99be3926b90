# libihqsp, the public C API, and the other files that `ihqsp bundle` copies.
if(NOT CMAKE_SYSTEM_NAME MATCHES "^(Linux|Windows)$")
  return()
endif()

file(STRINGS pyproject.toml ihqsp_release REGEX "^version = " LIMIT_COUNT 1)
string(REGEX REPLACE "^version = \"(.*)\"" "\\1" ihqsp_release "${ihqsp_release}")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS pyproject.toml)

ihqsp_add_library(ihqsp engine/capi/exports.map engine/capi/cpu_runner.cpp engine/capi/device_session.cpp
  engine/capi/gpu_runner.cpp engine/capi/ihqsp.cpp engine/capi/model.cpp engine/capi/runtime.cpp
  engine/capi/self_check.cpp engine/capi/session.cpp engine/capi/thin_cone.cpp)
target_compile_definitions(ihqsp PRIVATE IHQSP_VERSION="${ihqsp_release}")
target_link_libraries(ihqsp PRIVATE ihqsp_core ihqsp_os)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(ihqspConfigVersion.cmake
  VERSION "${ihqsp_release}" COMPATIBILITY AnyNewerVersion)

install(FILES engine/capi/ihqsp.h engine/capi/ihqspConfig.cmake LICENSE docs/model-card.md
  "${CMAKE_CURRENT_BINARY_DIR}/ihqspConfigVersion.cmake" DESTINATION ihqsp_native)
