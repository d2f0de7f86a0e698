// One program image in another process: its threads, their waits, and who is in their way.
#pragma once

#include "sampled_thread.hpp"

namespace spinpark::profiler {

// The moment of a sample, and the time that it stands for.
struct sample_time {
  std::uint64_t now;
  std::uint64_t length;
};

// What all the sampled processes use.
struct sampling_context {
  code_files files;
  std::vector<record_id> spare_tasks;
  // The recorder's records of threads, by process.
  std::map<record_id, std::vector<const format::thread_record*>> recorded_threads;
  // The recorder's latest record of each process, by namespace and pid.
  std::map<std::pair<std::uint64_t, pid_t>, record_id> recorded_processes;
  std::uint64_t last_new_wait = 0;    // Of those that only the sampler can measure, joins apart.
  std::set<record_id> own_processes;  // The records that are not the recorder's.
};

class sampled_process {
 public:
  enum class fate { lives, has_ended, has_new_image };

  sampled_process(pid_t pid, sampling_context& context);

  fate sample(sample_time time);

  // Leaves the waits of a process that has ended as they were last seen.
  void finish(std::uint64_t now, bool keeps_waits);

  [[nodiscard]] record_id record() const { return record_; }
  std::string path_of(std::string_view file_name);

 private:
  std::optional<task_status> read_living_status();
  void find_record(const task_status& status, std::uint64_t now);
  void use_record(record_id record, bool is_recorded);
  void list_threads(std::uint64_t now);
  void link_recorded_threads();
  [[nodiscard]] process_facts facts() const;
  void follow_queue(sampled_thread& thread, std::uint64_t now);
  void enter_wait(sampled_thread& thread, sample_time time);
  void follow_owners();
  void describe_waits(sample_time time);
  [[nodiscard]] pid_t id_in_file(pid_t inner) const;

  pid_t pid_;
  sampling_context& context_;
  pid_t witness_;  // A thread that lives.
  proc_line status_;
  std::uint64_t image_ = 0;
  std::uint64_t first_seen_ = clock_now();
  std::pair<std::uint64_t, pid_t> identity_;  // As the recorder would give it.
  bool is_nested_ = false;                    // Its ids are not those of our /proc.
  std::optional<address_space> space_;
  format::refusal refusal_ = format::refusal::none;
  record_id record_ = 0;
  bool is_recorded_ = false;
  bool is_overdue_ = false;  // An earlier sample found it with the recorder, but no record.
  format::remark_record* unrecorded_remark_ = nullptr;
  std::map<pid_t, sampled_thread> threads_;  // By the id that the process sees.
  std::map<pid_t, pid_t> inner_ids_;         // By ours.
  bool needs_listing_ = true;
};

}  // namespace spinpark::profiler
