#include "stage.hpp"

#include <sched.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <csignal>
#include <filesystem>
#include <sstream>

#include "suite.hpp"
#include "work.hpp"

namespace bench {
namespace {

struct cgroup {
  std::string folder;
  bool unified = false;
};

// Version 1 has the CPU controller if it lists it at all.
cgroup own_cpu_group() {
  cgroup found;
  std::istringstream lines(read_file("/proc/self/cgroup"));
  for (std::string number, controllers, path; std::getline(lines, number, ':') &&
                                              std::getline(lines, controllers, ':') &&
                                              std::getline(lines, path);) {
    if (path == "/") path.clear();
    if ((',' + controllers + ',').find(",cpu,") != std::string::npos) {
      return {"/sys/fs/cgroup/cpu" + path, false};
    }
    if (controllers.empty()) found = {"/sys/fs/cgroup" + path, true};
  }
  if (found.folder.empty()) throw std::runtime_error("this process is in no cgroup");
  return found;
}

void keep_to_one_cpu() {
  std::array<cpu_set_t, 8> mask{};
  CPU_SET_S(static_cast<std::size_t>(sched_getcpu()), sizeof mask, mask.data());
  if (sched_setaffinity(0, sizeof mask, mask.data()) != 0) {
    throw std::system_error(errno, std::generic_category(), "cannot keep it to one CPU");
  }
}

}  // namespace

stage::~stage() {
  std::error_code ignored;
  if (!folder_.empty()) std::filesystem::remove_all(folder_, ignored);
  if (!group_.empty()) rmdir(group_.c_str());
}

std::string stage::path(const std::string& name) {
  if (folder_.empty()) {
    std::string made = absolute(std::filesystem::temp_directory_path()) / "spinpark-bench-XXXXXX";
    if (mkdtemp(made.data()) == nullptr) {
      throw std::system_error(errno, std::generic_category(), "cannot make " + made);
    }
    folder_ = made;
  }
  return folder_ + '/' + name;
}

std::string stage::prepared(const std::string& name,
                            const std::function<void(const std::string& path)>& make) {
  std::string input = path(name);
  if (!prepared_.contains(name)) {
    std::filesystem::remove_all(input);  // What a failed attempt left.
    make(input);
    prepared_.insert(name);
  }
  return input;
}

const std::string& stage::half_cpu_group() {
  if (!group_.empty()) return group_;
  try {
    const cgroup own = own_cpu_group();
    const std::string child = own.folder + "/spinpark-bench-" + std::to_string(getpid());
    if (mkdir(child.c_str(), 0755) != 0) {
      throw std::system_error(errno, std::generic_category(), "cannot make " + child);
    }
    group_ = child;
    // With the usual period of 100 ms, a short run's time would move in steps of several percent.
    if (own.unified) {
      write_file(child + "/cpu.max", "10000 20000");
    } else {
      write_file(child + "/cpu.cfs_period_us", "20000");
      write_file(child + "/cpu.cfs_quota_us", "10000");
    }
    return group_;
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(
        std::string("half-cpu needs a child cgroup with the CPU controller: ") + error.what() +
        ". Run the normal condition under `systemd-run --scope -p CPUQuota=50%` instead");
  }
}

program_run::program_run(stage& shared, cpu_supply supply, sample_settings settings)
    : stage_(shared), supply_(supply), settings_(std::move(settings)) {}

std::uint64_t program_run::amount(double usual) const {
  return static_cast<std::uint64_t>(
      std::max(std::round(usual * settings_.seconds / usual_program_seconds), 1.0));
}

std::string program_run::helper(const command& what) {
  // Making an input can take longer than a sample that uses it.
  constexpr double least_timeout = 60;
  return process(what, stage_.fresh_path(), std::max(settings_.timeout_seconds, least_timeout))
      .finish();
}

std::list<process> program_run::start_neighbours() {
  std::list<process> neighbours;
  while (supply_ == cpu_supply::busy && neighbours.size() < 2) {
    neighbours.emplace_back(command{{"sh", "-c", "while :; do :; done"}}, stage_.fresh_path(), 0);
  }
  return neighbours;
}

// The loader logs the libraries that it starts, for both contestants, so that both pay for it.
void program_run::start_subject(command what) {
  loader_log_ = stage_.fresh_path();
  what.environment.insert(what.environment.end(),
                          {"LD_DEBUG=libs", "LD_DEBUG_OUTPUT=" + loader_log_});
  if (!settings_.preload_path.empty()) {
    what.environment.push_back("LD_PRELOAD=" + settings_.preload_path);
  }
  subject_.emplace(what, stage_.fresh_path(), settings_.timeout_seconds, [this] {
    if (supply_ == cpu_supply::one_cpu) keep_to_one_cpu();
    if (supply_ == cpu_supply::half_cpu) write_file(stage_.half_cpu_group() + "/cgroup.procs", "0");
  });
  loader_log_ += '.' + std::to_string(subject_->id());
}

std::string program_run::finish_subject() {
  std::string output = subject_->finish();
  const std::string& library = settings_.preload_path;
  if (!library.empty() &&
      read_file(loader_log_).find("calling init: " + library + '\n') == std::string::npos) {
    throw std::runtime_error(library + " is not in effect: the program did not load it");
  }
  unlink(loader_log_.c_str());
  return output;
}

std::string program_run::measure(const command& what) {
  const std::list<process> neighbours = start_neighbours();
  const std::int64_t began = now_ns();
  start_subject(what);
  subject_->wait_for_end();
  figures_[wall_metric] = static_cast<double>(now_ns() - began);
  figures_[cpu_metric] = subject_->cpu_ns();
  return finish_subject();
}

void program_run::start_server(const command& what, const std::function<bool()>& ready) {
  start_subject(what);
  subject_->wait_until(ready);
}

std::string program_run::measure_client(const command& what) {
  const std::list<process> neighbours = start_neighbours();
  const double cpu_before = subject_->cpu_ns();
  const std::int64_t began = now_ns();
  process client(what, stage_.fresh_path(), settings_.timeout_seconds);
  client.wait_for_end();
  figures_[wall_metric] = static_cast<double>(now_ns() - began);
  figures_[cpu_metric] = subject_->cpu_ns() - cpu_before;
  return client.finish();
}

void program_run::stop_server() {
  kill(subject_->id(), SIGTERM);
  finish_subject();
}

}  // namespace bench
