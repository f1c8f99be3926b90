# A toolchain file for Zig's Clang, which links a static C++ library and can target an old glibc.
# The environment gives the program in IHQSP_ZIG, and a target such as x86_64-linux-gnu.2.28 or
# x86_64-windows-gnu in IHQSP_TARGET.
if(NOT EXISTS "$ENV{IHQSP_ZIG}" OR NOT "$ENV{IHQSP_TARGET}" MATCHES "^([a-z0-9_]+)-(linux|windows)-")
  message(FATAL_ERROR "Set IHQSP_ZIG and IHQSP_TARGET, as `make wheel` does")
endif()
if(CMAKE_MATCH_2 STREQUAL "windows")
  set(CMAKE_SYSTEM_NAME Windows)
  set(CMAKE_SYSTEM_PROCESSOR ${CMAKE_MATCH_1})
endif()

set(CMAKE_C_COMPILER "$ENV{IHQSP_ZIG}" cc -target $ENV{IHQSP_TARGET})
set(CMAKE_CXX_COMPILER "$ENV{IHQSP_ZIG}" c++ -target $ENV{IHQSP_TARGET})
# Zig's defaults are debug information and a frame pointer.
set(CMAKE_C_FLAGS_INIT "-O3 -g0 -fomit-frame-pointer")
set(CMAKE_CXX_FLAGS_INIT "${CMAKE_C_FLAGS_INIT}")
# Zig takes -mtune for -mcpu, and would use instructions that we never check for.
set(IHQSP_TUNE_FOR "SHELL:-Xclang -tune-cpu -Xclang ")
# Each new kind of link compiles Zig's libraries again, so CMake's trial programs are not linked.
set(CMAKE_C_COMPILER_ID_FLAGS_ALWAYS -c)
set(CMAKE_CXX_COMPILER_ID_FLAGS_ALWAYS -c)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_SHARED_LINKER_FLAGS_INIT -s)
if(NOT CMAKE_SYSTEM_NAME STREQUAL "Windows")
  # Zig's own memset, memcpy and maths would take the place of glibc's faster ones.
  string(APPEND CMAKE_SHARED_LINKER_FLAGS_INIT " -rtlib=none")
endif()
set(CMAKE_EXE_LINKER_FLAGS_INIT -s)
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
foreach(language C CXX)
  set(CMAKE_${language}_ARCHIVE_CREATE "\"$ENV{IHQSP_ZIG}\" ar qcs <TARGET> <OBJECTS>")
  set(CMAKE_${language}_ARCHIVE_FINISH "")
endforeach()
