# find_package(ihqsp) gives the target ihqsp::ihqsp, and the model's path in ihqsp_MODEL.
get_filename_component(ihqsp_BUNDLE "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
set(ihqsp_MODEL "${ihqsp_BUNDLE}/model.onnx")
if(NOT TARGET ihqsp::ihqsp)
  add_library(ihqsp::ihqsp SHARED IMPORTED)
  set_target_properties(ihqsp::ihqsp PROPERTIES
    IMPORTED_LOCATION "${ihqsp_BUNDLE}/lib/libihqsp.so"
    IMPORTED_SONAME libihqsp.so
    INTERFACE_INCLUDE_DIRECTORIES "${ihqsp_BUNDLE}/include")
endif()
