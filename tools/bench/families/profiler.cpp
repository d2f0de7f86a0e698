// What recording costs: other families' workloads, with the plain preload and with a profile.
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <stdexcept>

#include "profile/format.hpp"
#include "programs/rows.hpp"
#include "sample_process.hpp"
#include "work.hpp"

namespace bench {
namespace {

namespace format = spinpark::detail::profile;

constexpr const char* off_name = "not-profiled";
constexpr const char* on_name = "profiled";

// A new profile, which the processes started during its life record into.
class profile_file {
 public:
  explicit profile_file(stage& files) : path_(files.fresh_path()) {
    const format::header fresh = format::initial_header(static_cast<std::uint64_t>(now_ns()), 0);
    write_file(path_, std::string(reinterpret_cast<const char*>(&fresh), sizeof fresh));
    if (truncate(path_.c_str(), static_cast<off_t>(fresh.file_size)) != 0) {
      throw std::runtime_error("cannot extend " + path_);
    }
    setenv(format::path_variable, path_.c_str(), 1);  // NOLINT(concurrency-mt-unsafe): one thread.
  }
  profile_file(const profile_file&) = delete;
  profile_file& operator=(const profile_file&) = delete;
  ~profile_file() { unsetenv(format::path_variable); }  // NOLINT(concurrency-mt-unsafe)

  void require_use() const {
    format::header head{};
    std::ifstream(path_).read(reinterpret_cast<char*>(&head), sizeof head);
    if (head.used[static_cast<std::size_t>(format::table::threads)] == 0) {
      throw std::runtime_error("nothing was recorded");
    }
  }

 private:
  std::string path_;
};

using sampler = std::function<sample(stage&, const sample_settings&)>;

std::vector<contestant> off_and_on(const sampler& take) {
  const auto off = [=](const sample_settings& settings) {
    stage files;
    return take(files, settings);
  };
  const auto on = [=](sample_settings settings) {
    std::string& library = settings.preload_path;
    library = library.substr(0, library.rfind('/') + 1) + format::library_name;
    stage files;
    const profile_file profile(files);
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

workload repeat_program(const std::string& name) {
  constexpr double most_cost = 0.05;
  const std::vector<program> programs = all_programs();
  const program entry = *std::ranges::find(programs, name, &program::name);
  return {{"profile-" + name,
           "recording " + entry.description,
           off_name,
           {{"runs_per_second", "runs/s", ""}},
           {{on_name, ratio_metric, 1 / (1 + most_cost)}}},
          off_and_on([=](stage& files, sample_settings settings) {
            settings.seconds *= 3;  // About the suite's own default.
            program_run current(files, cpu_supply::normal, settings);
            entry.play(current);
            return sample{{"runs_per_second", 1e9 / current.figures().at(wall_metric)}};
          })};
}

std::vector<workload> profiler_workloads() {
  return {repeat_microbenchmark("uncontended", "uncontended", preload_name, 0.15),
          repeat_microbenchmark("hold-70ns", "hold-70ns", preload_name),
          repeat_microbenchmark("queue", "queue", preload_name), repeat_program("sqlite"),
          repeat_program("rocksdb-cache")};
}

const family profiler_family(90, profiler_workloads);

}  // namespace
}  // namespace bench
