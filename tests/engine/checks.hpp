// What the checks of the CPU kernels have in common.
#pragma once

#include <cmath>
#include <cstdio>
#include <map>
#include <random>
#include <string>

#include "core/abi_support.hpp"

namespace ihqsp::checks {

using Values = std::vector<float>;
using Settings = std::map<std::string, Values>;

inline std::mt19937 generator(2024);
inline int passed = 0, failed = 0;

inline float uniform(double low, double high) {
  return static_cast<float>(low + (high - low) * (generator() / 4294967296.0));
}
inline int integer(int low, int high) {
  return low + static_cast<int>(generator() % (high - low + 1));
}

inline Values noise(int64_t count, double low = -1) {
  Values values(static_cast<size_t>(count));
  for (float& value : values) value = uniform(low, 1);
  return values;
}

inline void expect(bool holds, const char* what, int trial) {
  ++(holds ? passed : failed);
  if (!holds) std::printf("FAILED: %s, in trial %d\n", what, trial);
}

inline double dot(const Values& a, const Values& b) {
  double sum = 0;
  for (size_t i = 0; i < a.size(); ++i) sum += double{a[i]} * b[i];
  return sum;
}

inline bool close(const Values& actual, const Values& expected, double tolerance) {
  Values difference = actual;
  for (size_t i = 0; i < actual.size(); ++i) difference[i] -= expected[i];
  return std::sqrt(dot(difference, difference)) <=
         tolerance * (std::sqrt(dot(expected, expected)) + 1);
}

inline Node make_node(const char* name, const Settings& settings) {
  std::vector<ihqsp_attribute> list;
  for (const auto& [key, values] : settings) {
    list.push_back({key.c_str(), values.data(), static_cast<int64_t>(values.size())});
  }
  return {find_op(name), AttributeList(list)};
}

// Checks this many random cone beams and some extreme ones, and numbers them from `trial`.
void check_cones(int trial, int count);
void check_orbits(int trial, int count);
void check_networks(int trial, int count);
void check_quotas();

}  // namespace ihqsp::checks
