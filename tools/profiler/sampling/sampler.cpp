#include "sampler.hpp"

#include <sys/resource.h>

#include "cli/text.hpp"

namespace spinpark::profiler {

sampler::sampler(pid_t root, std::string profile_path, std::set<pid_t> strangers)
    : strangers_(std::move(strangers)) {
  context_.files.profile_path = std::move(profile_path);
  processes_[root] = std::make_unique<sampled_process>(root, context_);
  strangers_.insert(getpid());
  // Two files stay open for each thread. The program has been started, and keeps the old limit.
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
}

// Waits that total half a second get 200 samples, which is within 20% at three standard deviations,
// for as long as that takes a small part of a core. While the recorder sees every wait, fewer do.
std::chrono::nanoseconds sampler::poll() {
  constexpr std::uint64_t lull = 3'000'000'000;
  constexpr double rest_for_each_unit_of_work = 16;
  constexpr double longest_period = 1e9;
  if (clock_now() >= due_) {
    const std::uint64_t before = clock_now(CLOCK_THREAD_CPUTIME_ID);
    sample();
    // Loading a library's tables is costly once, and must not blind us for long.
    const auto cost = static_cast<double>(clock_now(CLOCK_THREAD_CPUTIME_ID) - before);
    usual_cost_ += (std::min(cost, 4 * usual_cost_ + 2e5) - usual_cost_) / 4;
    const double shortest_period = last_sample_ - context_.last_new_wait < lull ? 2e6 : 16e6;
    const double period =
        std::min(shortest_period + rest_for_each_unit_of_work * usual_cost_, longest_period);
    const std::uint64_t end = clock_now();
    const std::uint64_t delay = end - due_ - std::min(end - due_, static_cast<std::uint64_t>(cost));
    format::raise_to(format::file.head().sampler_delay_us,
                     static_cast<std::uint32_t>(std::min<std::uint64_t>(delay / 1000, UINT32_MAX)));
    due_ = end +
           static_cast<std::uint64_t>(period * std::uniform_real_distribution(0.5, 1.5)(random_));
  }
  return std::chrono::nanoseconds(due_ - std::min(due_, clock_now()));
}

void sampler::sample() {
  const std::uint64_t now = clock_now();
  const sample_time time{now, now - std::exchange(last_sample_, now)};
  find_children(now);
  read_recorders_tables();
  complete_module_paths();
  for (auto each = processes_.begin(); each != processes_.end();) {
    auto& [pid, process] = *each;
    const sampled_process::fate fate = process->sample(time);
    if (fate != sampled_process::fate::lives)
      process->finish(now, fate == sampled_process::fate::has_ended);
    if (fate == sampled_process::fate::has_new_image)
      process = std::make_unique<sampled_process>(pid, context_);
    each = fate == sampled_process::fate::has_ended ? processes_.erase(each) : std::next(each);
  }
}

std::vector<pid_t> sampler::pids() const {
  std::vector<pid_t> all;
  all.reserve(processes_.size());
  for (const auto& [pid, process] : processes_) all.push_back(pid);
  return all;
}

// Lists /proc when the kernel has handed out an id, and now and then in case that figure is faked.
void sampler::find_children(std::uint64_t now) {
  constexpr std::uint64_t shortest_gap = 10'000'000;
  constexpr std::uint64_t longest_gap = 500'000'000;
  if (now - listed_at_ < shortest_gap) return;
  const std::string load = load_.read();
  const std::string last_pid = load.substr(load.rfind(' ') + 1);
  if (std::exchange(last_pid_, last_pid) == last_pid && now - listed_at_ < longest_gap) return;
  listed_at_ = now;
  const std::set<pid_t> present = numbered_entries("/proc");
  std::erase_if(strangers_, [&](pid_t pid) { return !present.contains(pid); });
  std::multimap<pid_t, pid_t> newcomers;  // By parent.
  for (const pid_t pid : present) {
    if (has(pid) || !strangers_.insert(pid).second) continue;
    if (const std::optional<task_status> task = read_status(pid, pid))
      newcomers.emplace(task->parent, pid);
  }
  std::vector<pid_t> parents = pids();
  if (!context_.files.profile_path.empty()) parents.push_back(getpid());
  while (!parents.empty()) {
    const auto [first, end] = newcomers.equal_range(parents.back());
    parents.pop_back();
    for (auto child = first; child != end; ++child) {
      processes_[child->second] = std::make_unique<sampled_process>(child->second, context_);
      parents.push_back(child->second);
    }
  }
}

void sampler::read_recorders_tables() {
  while (processes_read_ < format::file.used<format::process_record>()) {
    const auto& process = *format::file.find<format::process_record>(processes_read_ + 1);
    // Its writer is about to finish, unless it was killed: then it is passed once another follows.
    if (!format::is_ready(process) &&
        processes_read_ + 8 > format::file.used<format::process_record>())
      break;
    if (!context_.own_processes.contains(++processes_read_)) {
      context_.recorded_processes[{process.pid_namespace, process.pid}] = processes_read_;
    }
  }
  context_.recorded_threads.clear();
  for (record_id id = format::file.used<format::thread_record>(); id > 0; --id) {
    const auto* thread = format::file.find<format::thread_record>(id);
    if (format::is_ready(*thread) &&
        format::load(thread->reusable) != std::uint64_t{format::load(thread->serial)} + 1) {
      context_.recorded_threads[format::load(thread->process)].push_back(thread);
    }
  }
}

// The recorder has only the loader's name for a library, which may be relative. If its process has
// already ended, the best guess is the folder that the program started in.
void sampler::complete_module_paths() {
  while (modules_read_ < format::file.used<format::module_record>()) {
    auto& module = *format::file.find<format::module_record>(modules_read_ + 1);
    if (!format::is_ready(module)) return;
    ++modules_read_;
    const std::string name(format::text_of(module.path));
    if (name.starts_with('/') || name.find('/') == std::string::npos) continue;
    std::string path;
    for (auto each = processes_.begin(); each != processes_.end() && path.empty(); ++each) {
      path = each->second->path_of(cli::file_name(name));
    }
    if (path.empty()) path = cli::real_path(name);
    if (path.empty()) continue;
    module.path = {};
    path.copy(module.path.data(), module.path.size());
  }
}

}  // namespace spinpark::profiler
