// CPU quotas, on copies of each layout of cgroups.
#include <doctest/doctest.h>

#include <unistd.h>
#include <filesystem>
#include <fstream>
#include <string>

#include <spinpark/detail/cpu_allowance.hpp>

using namespace spinpark::detail;

namespace {

class cgroup_files {
 public:
  ~cgroup_files() { std::filesystem::remove_all(root_); }

  void write(const std::string& path, const std::string& text) const {
    std::filesystem::create_directories(std::filesystem::path(root_ + path).parent_path());
    std::ofstream(root_ + path) << text << '\n';
  }
  void write_version_1(const std::string& folder, const std::string& quota) const {
    write(folder + "/cpu.cfs_quota_us", quota);
    write(folder + "/cpu.cfs_period_us", "100000");
  }

  [[nodiscard]] int quota(const std::string& memberships, const std::string& mounts = "") const {
    write("/proc/self/cgroup", memberships);
    write("/proc/self/mountinfo", mounts);
    return cpu_quota(root_);
  }

 private:
  std::string root_ =
      std::filesystem::temp_directory_path() / ("spinpark-cgroup-" + std::to_string(getpid()));
};

}  // namespace

TEST_CASE_FIXTURE(cgroup_files, "a quota of any size counts, and the least of the ancestors'") {
  write("/sys/fs/cgroup/cgroup.procs", "1");
  write("/sys/fs/cgroup/free/cpu.max", "max 100000");
  write("/sys/fs/cgroup/half/cpu.max", "50000 100000");
  write("/sys/fs/cgroup/four/cpu.max", "400000 100000");
  write("/sys/fs/cgroup/four/more/cpu.max", "6400000 100000");
  write("/sys/fs/cgroup/four/less/cpu.max", "125000 50000");
  write("/sys/fs/cgroup/four/no controller/cgroup.procs", "1");
  CHECK(quota("0::/") == no_cpu_quota);
  CHECK(quota("0::/free") == no_cpu_quota);
  CHECK(quota("0::/half") == 1);
  CHECK(quota("0::/four") == 4);
  CHECK(quota("0::/four/more") == 4);
  CHECK(quota("0::/four/less") == 2);
  CHECK(quota("0::/four/no controller") == 4);
  CHECK(quota("0::/missing") == no_cpu_quota);
  CHECK(quota("nonsense") == no_cpu_quota);
}

TEST_CASE_FIXTURE(cgroup_files,
                  "a version 1 quota needs no cpu link, and may be beside version 2") {
  write_version_1("/sys/fs/cgroup/cpu,cpuacct", "-1");
  write_version_1("/sys/fs/cgroup/cpu,cpuacct/job", "300000");
  CHECK(quota("5:memory:/x\n4:cpu,cpuacct:/job\n0::/") == 3);
  CHECK(quota("4:cpu,cpuacct:/") == no_cpu_quota);
  CHECK(quota("4:cpuset:/job\n3:cpuacct:/job") == no_cpu_quota);
  CHECK(quota("4:cpuacct,cpu:/job",
              "3 2 0:9 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup none rw,cpuacct,cpu") == 3);

  write("/sys/fs/cgroup/unified/job/cpu.max", "500000 100000");
  CHECK(quota("2:memory:/job\n0::/job", "4 2 0:8 / /sys/fs/cgroup/unified rw - cgroup2 none rw") ==
        5);
}

TEST_CASE_FIXTURE(cgroup_files, "a container with no cgroup namespace finds its quota") {
  write_version_1("/sys/fs/cgroup/cpu", "400000");
  write_version_1("/sys/fs/cgroup/cpu/inner", "200000");
  const std::string mounts =
      "1 0 0:7 / / rw - overlay overlay rw,lowerdir=" + std::string(9000, 'x') +
      "\n2 1 0:8 /docker/abc /sys/fs/cgroup/cpuset ro - cgroup cgroup rw,cpuset"
      "\n3 1 0:9 /docker/abc /sys/fs/cgroup/cpu ro shared:4 master:11 - cgroup cgroup rw,cpu";
  CHECK(quota("1:cpu:/docker/abc", mounts) == 4);
  CHECK(quota("1:cpu:/docker/abc/inner", mounts) == 2);
  CHECK(quota("1:cpu:/docker/abcd", mounts) == no_cpu_quota);
}

TEST_CASE_FIXTURE(cgroup_files, "cgroups may be mounted anywhere") {
  write("/my groups/job/cpu.max", "700000 100000");
  std::string mounts;
  for (int other = 0; other < 200; ++other) mounts += "5 1 0:3 / /mnt rw - tmpfs cgroup2 rw\n";
  mounts += R"(6 1 0:9 /a\134x2db /my\040groups rw - cgroup2 none rw)";
  CHECK(quota(R"(0::/a\x2db/job)", mounts) == 7);
}
