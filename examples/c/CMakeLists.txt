# cmake -S examples/c -B build/example -DCMAKE_PREFIX_PATH=/path/to/bundle
cmake_minimum_required(VERSION 3.16)
project(ihqsp_c_example LANGUAGES C)

find_package(ihqsp 0.1 REQUIRED)

add_executable(reconstruct reconstruct.c)
target_compile_features(reconstruct PRIVATE c_std_11)
target_compile_options(reconstruct PRIVATE -Wall -Wextra -Wpedantic)
target_link_libraries(reconstruct PRIVATE ihqsp::ihqsp)

find_package(Threads REQUIRED)
add_executable(live live.c)
target_compile_features(live PRIVATE c_std_11)
target_compile_options(live PRIVATE -Wall -Wextra -Wpedantic)
target_link_libraries(live PRIVATE ihqsp::ihqsp Threads::Threads)
