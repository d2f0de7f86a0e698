#include "sampled_thread.hpp"

namespace spinpark::profiler {

sampled_thread::sampled_thread(pid_t pid, pid_t tid, task_log its_log)
    : log(std::move(its_log)),
      call_file_(task_path(pid, tid, "syscall")),
      schedule_file_(task_path(pid, tid, "schedstat")),
      status_path_(task_path(pid, tid, "stat")) {}

// How long and how often it has run. The figure between those grows while it only waits for a CPU.
std::string sampled_thread::read_runs() {
  std::string line = schedule_file_.read();
  if (line.empty() || line.starts_with("0 0 0")) return {};
  return line.erase(line.find(' '), line.rfind(' ') - line.find(' '));
}

// The scheduler's counts are cheaper to read than the call, and tell one long wait from many.
bool sampled_thread::look(std::uint64_t now, bool may_read_calls) {
  recorder_sequence = record != nullptr ? format::load(record->sequence) : 0;
  knows_call_ = may_read_calls && recorder_sequence % 2 == 0;
  if (knows_call_ && !schedule_line_.empty() && read_runs() == schedule_line_) return true;

  const std::string line = knows_call_ ? call_file_.read() : "running";
  if (!schedule_line_.empty() || line != call_line_) {
    call = blocked_call(call_line_ = line);
    blocked_since = now;
    is_told_ = false;
  }
  schedule_line_ = call.is_running() ? "" : read_runs();
  // Had it woken between the two reads, the counts would be those of a later wait.
  if (!schedule_line_.empty() && call_file_.read() != line) schedule_line_ = "changed";
  return !line.empty();
}

bool sampled_thread::has_new_wait(std::uint64_t now) const {
  constexpr std::uint64_t lasting = 100'000'000;
  return !call.is_running() && !is_told_ &&
         (call.wait().kind != format::lock_kind::system_call || now - blocked_since >= lasting);
}

// After a long gap, as when we had no CPU, the thread itself may be younger than that.
std::uint64_t sampled_thread::likely_wait_within(std::uint64_t gap) const {
  constexpr std::uint64_t tick = 10'000'000;  // To which its start is rounded down.
  const auto status = gap > 2 * tick ? parse_status(read_text(status_path_)) : std::nullopt;
  const std::uint64_t age = status ? clock_now(CLOCK_BOOTTIME) - status->start : gap;
  return age < gap ? age - std::min(age, tick / 2) : gap / 2;
}

bool sampled_thread::is_still_blocked() {
  return schedule_line_.empty() ? call_file_.read() == call_line_ : read_runs() == schedule_line_;
}

std::optional<format::live_wait> sampled_thread::recorded_wait() const {
  if (record == nullptr || recorder_sequence % 2 == 0) return {};
  return record->wait;
}

format::thread_activity sampled_thread::activity(std::uint64_t now) {
  using enum format::thread_activity;
  if (recorded_wait()) return waiting;
  if (!knows_call_ || (call.number < 0 && !call.is_running())) {
    const std::optional<task_status> status = parse_status(read_text(status_path_));
    if (status && status->state != 'R')
      return status->state == 'T' || status->state == 't' ? stopped : in_other_call;
  } else if (!call.is_running()) {
    return call.activity();
  }
  return is_mostly_runnable(now) ? runnable : running;
}

// The kernel calls both states running. Its totals tell them apart, but lag by a tick or a time
// slice, so samples are shared out by how the totals have grown lately.
bool sampled_thread::is_mostly_runnable(std::uint64_t now) {
  constexpr std::uint64_t window = 25'000'000;
  cpu_times times{now};
  const std::string line = schedule_file_.read();
  if (std::sscanf(line.c_str(), "%lu %lu", &times.running, &times.runnable) != 2 ||
      line.starts_with("0 0 0"))
    return false;
  if (now - earlier_times_[1].at >= window) earlier_times_ = {earlier_times_[1], times};
  const auto ran = static_cast<double>(times.running - earlier_times_[0].running);
  const auto ready = static_cast<double>(times.runnable - earlier_times_[0].runnable);
  runnable_debt_ += ran == 0 ? 1 : ready / (ran + ready);
  if (runnable_debt_ < 0.5) return false;
  runnable_debt_ -= 1;
  return true;
}

// A thread is usually named soon after it starts.
void sampled_thread::refresh_name(std::uint64_t now) {
  constexpr std::uint64_t longest_gap = 10'000'000'000;
  if (now < name_due_) return;
  name_due_ = now + std::min(now - std::min(now, born_), longest_gap);
  const std::string name = read_text(status_path_.substr(0, status_path_.rfind('/')) + "/comm");
  if (!name.empty()) log.set_name(name.substr(0, name.size() - 1));
}

}  // namespace spinpark::profiler
