// Where real programs run: a private folder, the limits on their CPUs, and the timing of one run.
#pragma once

#include <cstdint>
#include <list>
#include <optional>
#include <set>

#include "catalog.hpp"
#include "process.hpp"

namespace bench {

enum class cpu_supply { normal, one_cpu, half_cpu, busy };

// What all the runs share. Removes everything that it made.
class stage {
 public:
  stage() = default;
  stage(const stage&) = delete;
  stage& operator=(const stage&) = delete;
  ~stage();

  // In a folder that only this user can enter.
  std::string path(const std::string& name);
  std::string fresh_path() { return path(std::to_string(++paths_)); }

  // The path of an input, which `make` creates the first time that it is asked for.
  std::string prepared(const std::string& name,
                       const std::function<void(const std::string& path)>& make);

  // A child of our own cgroup, with a quota of half a CPU. Throws if that is not permitted.
  const std::string& half_cpu_group();

 private:
  std::string folder_;
  std::string group_;
  std::set<std::string> prepared_;
  int paths_ = 0;
};

// One sample of one program. Every function throws if a program fails.
class program_run {
 public:
  // An empty `settings.preload_path` means glibc's locks.
  program_run(stage& shared, cpu_supply supply, sample_settings settings);

  [[nodiscard]] stage& files() const { return stage_; }

  // `usual` units of work at the default duration, and in proportion at any other.
  [[nodiscard]] std::uint64_t amount(double usual) const;

  // Runs a program that is neither measured nor preloaded. Returns its output, as do the others.
  std::string helper(const command& what);

  // Measures the program from its start to its end.
  std::string measure(const command& what);

  // Starts the program under test, and returns once it is `ready`.
  void start_server(const command& what, const std::function<bool()>& ready);
  // Measures the client's time, and the server's use of CPU during it.
  std::string measure_client(const command& what);
  void stop_server();

  [[nodiscard]] const sample& figures() const { return figures_; }

 private:
  void start_subject(command what);
  std::string finish_subject();
  std::list<process> start_neighbours();

  stage& stage_;
  cpu_supply supply_;
  sample_settings settings_;
  std::string loader_log_;
  std::optional<process> subject_;
  sample figures_;
};

}  // namespace bench
