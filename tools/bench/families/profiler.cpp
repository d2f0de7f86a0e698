// What recording costs: other families' workloads, with the plain preload and with a profile.
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdlib>
#include <fstream>
#include <stdexcept>
#include <thread>

#include "profiler/watcher.hpp"
#include "programs/rows.hpp"
#include "sample_process.hpp"

namespace bench {
namespace {

namespace format = spinpark::detail::profile;

constexpr const char* off_name = "not-profiled";
constexpr const char* on_name = "profiled";

// A new profile, which the processes started during its life record into. A child of ours samples
// them meanwhile, as `spinpark profile` would.
class profile_file {
 public:
  profile_file(stage& files, std::uint32_t features) : path_(files.fresh_path()) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0 || (watcher_ = fork()) < 0)
      throw std::runtime_error("cannot start a watcher");
    if (watcher_ == 0) watch(features, ends[1]);
    close(ends[1]);
    char ready = 0;
    const bool is_ready = read(ends[0], &ready, 1) == 1;
    close(ends[0]);
    if (!is_ready) throw std::runtime_error("cannot create " + path_);
    setenv(format::path_variable, path_.c_str(), 1);  // NOLINT(concurrency-mt-unsafe): one thread.
  }
  profile_file(const profile_file&) = delete;
  profile_file& operator=(const profile_file&) = delete;
  ~profile_file() {
    unsetenv(format::path_variable);  // NOLINT(concurrency-mt-unsafe)
    kill(watcher_, SIGKILL);
    waitpid(watcher_, nullptr, 0);
  }

  void require_use() const {
    format::header head{};
    std::ifstream(path_).read(reinterpret_cast<char*>(&head), sizeof head);
    if (head.used[static_cast<std::size_t>(format::table::threads)] == 0) {
      throw std::runtime_error("nothing was recorded");
    }
  }

 private:
  [[noreturn]] void watch(std::uint32_t features, int ready) const noexcept {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    spinpark::profiler::new_profile output(path_, "benchmark", features);
    spinpark::profiler::symbolizer names;
    spinpark::profiler::watcher watching(output, getppid(), &names);
    if (write(ready, "", 1) != 1) _exit(1);
    while (true) std::this_thread::sleep_for(watching.poll());
  }

  std::string path_;
  pid_t watcher_ = 0;
};

using sampler = std::function<sample(stage&, const sample_settings&)>;

std::vector<contestant> off_and_on(const sampler& take, std::uint32_t features = 0) {
  const auto off = [=](const sample_settings& settings) {
    stage files;
    return take(files, settings);
  };
  const auto on = [=](sample_settings settings) {
    std::string& library = settings.preload_path;
    library = library.substr(0, library.rfind('/') + 1) + format::library_name;
    stage files;
    const profile_file profile(files, features);
    sample figures = take(files, settings);
    profile.require_use();
    return figures;
  };
  return {{.name = off_name, .run = off, .preloaded = true, .starts_own_process = true},
          {.name = on_name, .run = on, .preloaded = true, .starts_own_process = true}};
}

// `most_cost` is the share of time that recording may add, or zero for no target.
workload repeat_microbenchmark(const std::string& name, const std::string& original,
                               const std::string& entrant, double most_cost = 0) {
  workload_info info{"profile-" + name,
                     "recording " + entrant + " on " + original,
                     off_name,
                     {{rate_metric, "ops/s", ""}},
                     {}};
  if (most_cost != 0) info.targets.push_back({on_name, ratio_metric, 1 / (1 + most_cost)});
  return {info, off_and_on([=](stage& /*files*/, const sample_settings& settings) {
            return take_sample(original, {entrant, {}, /*preloaded=*/true}, settings);
          })};
}

workload repeat_program(const std::string& name, bool records_order = false) {
  const double most_cost = records_order ? 1 : 0.05;
  const std::vector<program> programs = all_programs();
  const program entry = *std::ranges::find(programs, name, &program::name);
  return {{"profile-" + name + (records_order ? "-lock-order" : ""),
           "recording " + entry.description,
           off_name,
           {{"runs_per_second", "runs/s", ""}},
           {{on_name, ratio_metric, 1 / (1 + most_cost)}}},
          off_and_on(
              [=](stage& files, sample_settings settings) {
                settings.seconds *= 3;  // About the suite's own default.
                program_run current(files, cpu_supply::normal, settings);
                entry.play(current);
                return sample{{"runs_per_second", 1e9 / current.figures().at(wall_metric)}};
              },
              records_order ? format::feature::lock_order : 0)};
}

std::vector<workload> profiler_workloads() {
  return {repeat_microbenchmark("uncontended", "uncontended", preload_name, 0.15),
          repeat_microbenchmark("hold-70ns", "hold-70ns", preload_name),
          repeat_microbenchmark("queue", "queue", preload_name),
          repeat_program("sqlite"),
          repeat_program("sqlite", /*records_order=*/true),
          repeat_program("rocksdb-cache")};
}

const family profiler_family(90, profiler_workloads);

}  // namespace
}  // namespace bench
