// Checks the reading of CPU quotas, on control groups laid out in a temporary folder.
#include "checks.hpp"
#include "os/cpu_quota.hpp"

namespace ihqsp::checks {

void check_quotas() {
  namespace fs = std::filesystem;
  struct Case {
    std::map<std::string, std::string> files;
    std::optional<int> cores;
  };
  const Case cases[] = {
      {{}, {}},
      {{{"self", "0::/\n"}, {"cpu.max", "max 100000\n"}}, {}},
      {{{"self", "0::/\n"}, {"cpu.max", "250000 100000\n"}}, 2},
      {{{"self", "0::/\n"}, {"cpu.max", "280000 100000\n"}}, 3},
      {{{"self", "0::/\n"}, {"cpu.max", "10000 100000\n"}}, 1},
      {{{"self", "0::/a/b\n"}, {"a/cpu.max", "400000 100000\n"}, {"a/b/cpu.max", "max 100000\n"}},
       4},
      {{{"self", "0::/a\n"}, {"b/cpu.max", "100000 100000\n"}}, {}},
      {{{"self", "5:cpuset:/\n4:cpu,cpuacct:/docker/1\n"},
        {"cpu/cpu.cfs_quota_us", "300000\n"},
        {"cpu/cpu.cfs_period_us", "50000\n"}},
       6},
      {{{"self", "4:cpu:/\n"},
        {"cpu/cpu.cfs_quota_us", "-1\n"},
        {"cpu/cpu.cfs_period_us", "100000\n"}},
       {}},
  };
  const fs::path mount =
      fs::temp_directory_path() / ("groups" + std::to_string(std::random_device()()));
  for (int trial = 0; const auto& [files, cores] : cases) {
    for (const auto& [name, text] : files) {
      fs::create_directories((mount / name).parent_path());
      std::ofstream(mount / name) << text;
    }
    expect(os::cores_of_quota(mount / "self", mount) == cores, "the CPU quota", trial++);
    fs::remove_all(mount);
  }
}

}  // namespace ihqsp::checks
