// One thread of another process, looked at again and again.
#pragma once

#include "../proc.hpp"
#include "queued_wait.hpp"
#include "sample_log.hpp"

namespace spinpark::profiler {

class sampled_thread {
 public:
  sampled_thread(pid_t pid, pid_t tid, task_log its_log);

  // Reads what the thread is blocked in, unless the recorder knows. Returns false if it has gone.
  bool look(std::uint64_t now, bool may_read_calls);

  // A wait that look() found and the log has yet to hear of. Other calls count once they last.
  [[nodiscard]] bool has_new_wait(std::uint64_t now) const;
  [[nodiscard]] bool has_same_wait() const { return is_told_; }
  void set_told(bool is_told) { is_told_ = is_told; }

  // How long a wait that was not there `gap` ago has probably lasted.
  [[nodiscard]] std::uint64_t likely_wait_within(std::uint64_t gap) const;

  // Whether it has yet to run since look(), so that what was read of it belongs together.
  bool is_still_blocked();

  // The recorder's live wait, if it is in one.
  [[nodiscard]] std::optional<format::live_wait> recorded_wait() const;

  format::thread_activity activity(std::uint64_t now);
  void refresh_name(std::uint64_t now);

  task_log log;
  const format::thread_record* record = nullptr;  // The recorder's, if it has one.
  blocked_call call;
  std::uint64_t blocked_since = 0;
  std::optional<queued_wait> queued;
  std::uint64_t next_queue_look = 0;    // Set while it sleeps in the preload on something else.
  pid_t owner = 0;                      // Of what it waits for, as its process sees the id.
  std::uint64_t recorder_sequence = 0;  // At the start of look().

  // The last stack that was read whole, for a wait that ends while its own is copied.
  struct known_stack {
    std::uint64_t pointer = 0;
    remote_stack stack;
  } last_stack;

 private:
  struct cpu_times {
    std::uint64_t at = 0;
    std::uint64_t running = 0;
    std::uint64_t runnable = 0;
  };

  std::string read_runs();
  bool is_mostly_runnable(std::uint64_t now);

  proc_line call_file_;
  proc_line schedule_file_;
  std::string status_path_;
  std::string call_line_;
  std::string schedule_line_;  // Empty unless it is blocked, and the kernel keeps the statistics.
  bool is_told_ = false;
  bool knows_call_ = false;
  std::uint64_t born_ = clock_now();
  std::uint64_t name_due_ = 0;
  std::array<cpu_times, 2> earlier_times_{};  // The older first.
  double runnable_debt_ = 0;
};

}  // namespace spinpark::profiler
