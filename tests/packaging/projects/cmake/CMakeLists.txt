cmake_minimum_required(VERSION 3.13)
project(greeting C)
find_package(PkgConfig REQUIRED)

foreach(library sfiber sfiber-hardened)
  pkg_check_modules(${library} REQUIRED IMPORTED_TARGET ${library})
  add_executable(greeting-${library} greeting.c)
  target_link_libraries(greeting-${library} PRIVATE PkgConfig::${library})
endforeach()
