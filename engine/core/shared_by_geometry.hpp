// Lets the nodes of a graph share one set of tables for their common geometry.
#pragma once

#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "core/geometry.hpp"
#include "os/per_process.hpp"

namespace ihqsp {

template <typename Tables, typename Key>
std::shared_ptr<const Tables> shared_by_geometry(const Key& geometry) {
  struct Shared {
    std::mutex mutex;
    std::vector<std::pair<Key, std::weak_ptr<const Tables>>> known;
  };
  auto& [mutex, known] = os::process_wide<Shared>();
  const std::lock_guard lock(mutex);
  std::erase_if(known, [](const auto& entry) { return entry.second.expired(); });
  for (const auto& [key, entry] : known) {
    if (auto tables = entry.lock(); tables && key == geometry) return tables;
  }
  auto tables = std::make_shared<const Tables>(geometry);
  known.emplace_back(geometry, tables);
  return tables;
}

}  // namespace ihqsp
