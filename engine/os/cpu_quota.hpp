// Reads the limit that a container, or systemd, puts on a Linux process's processor time.
#pragma once

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <fstream>
#include <optional>
#include <string>

namespace ihqsp::os {

// Of one control group, of version 2 or 1. With no quota, those hold "max" and -1.
inline std::optional<double> quota_in_cores(const std::filesystem::path& group) {
  double quota_us = 0, period_us = 0;
  if (!(std::ifstream(group / "cpu.max") >> quota_us >> period_us)) {
    std::ifstream(group / "cpu.cfs_quota_us") >> quota_us;
    std::ifstream(group / "cpu.cfs_period_us") >> period_us;
  }
  return quota_us > 0 && period_us > 0 ? std::optional(quota_us / period_us) : std::nullopt;
}

// The least quota of the groups that `memberships` lists and of all above them, under `mount`.
// A thread too many stalls all the others, so a part of a core counts only from three quarters.
inline std::optional<int> cores_of_quota(const std::filesystem::path& memberships,
                                         const std::filesystem::path& mount) {
  std::optional<double> least;
  std::ifstream lines(memberships);
  for (std::string number, controllers, path; std::getline(lines, number, ':') &&
                                              std::getline(lines, controllers, ':') &&
                                              std::getline(lines, path);) {
    if (!controllers.empty() && ("," + controllers + ",").find(",cpu,") == std::string::npos) {
      continue;
    }
    // A container may see its host's path, with its own group mounted as the root.
    for (auto group = std::filesystem::path(path).relative_path();; group = group.parent_path()) {
      const auto cores = quota_in_cores(mount / (controllers.empty() ? "" : "cpu") / group);
      if (cores) least = std::min(*cores, least.value_or(*cores));
      if (group.empty()) break;
    }
  }
  if (!least) return {};
  return static_cast<int>(std::clamp(std::floor(*least + 0.25), 1.0, 1e6));
}

}  // namespace ihqsp::os
