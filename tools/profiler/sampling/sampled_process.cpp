#include "sampled_process.hpp"

#include "permission.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::uint64_t queue_look_period = 250'000'000;

pid_t innermost_id(pid_t pid, pid_t tid) {
  const std::vector<std::uint64_t> ids = status_numbers(pid, tid, "NSpid");
  return ids.empty() ? tid : static_cast<pid_t>(ids.back());
}

bool is_living(const std::optional<task_status>& task) {
  return task && !task->is_zombie && !task->is_dying;
}

}  // namespace

sampled_process::sampled_process(pid_t pid, sampling_context& context)
    : pid_(pid),
      context_(context),
      witness_(pid),
      status_(task_path(pid, pid, "stat")),
      identity_(pid_namespace_of(pid), innermost_id(pid, pid)),
      is_nested_(identity_.second != pid) {
  if (identity_.first == 0 && !is_nested_) identity_.first = pid_namespace_of(getpid());
}

std::optional<task_status> sampled_process::read_living_status() {
  std::optional<task_status> status = parse_status(status_.read());
  if (is_living(status)) return status;
  for (const pid_t tid : numbered_entries("/proc/" + std::to_string(pid_) + "/task")) {
    if (!is_living(status = read_status(pid_, tid))) continue;
    status_ = proc_line(task_path(pid_, witness_ = tid, "stat"));
    space_.emplace(pid_, tid, context_.files);
    return status;
  }
  return {};
}

sampled_process::fate sampled_process::sample(sample_time time) {
  link_recorded_threads();
  for (auto& [inner, thread] : threads_) {
    if (!thread.look(time.now, refusal_ == format::refusal::none)) needs_listing_ = true;
  }
  // Afterwards: threads that were woken to die must not pass for having ended their waits.
  const std::optional<task_status> status = read_living_status();
  if (!status) return fate::has_ended;
  if (image_ != 0 && status->image != 0 && status->image != image_) return fate::has_new_image;
  if (!space_ || (image_ == 0 && status->image != 0))
    space_.emplace(pid_, witness_, context_.files);
  if (status->image != 0) image_ = status->image;
  find_record(*status, time.now);
  if (record_ == 0) return fate::lives;
  // A wait began or ended at some moment since the last sample, and the middle is the best guess.
  for (auto& [inner, thread] : threads_) {
    follow_queue(thread, time.now);
    thread.log.extend_wait(time.now, thread.has_same_wait() ? time.length : time.length / 2);
    if (!thread.has_same_wait()) thread.log.end_wait();
  }
  if (needs_listing_ || status->threads != inner_ids_.size()) list_threads(time.now);
  for (auto& [inner, thread] : threads_) {
    thread.refresh_name(time.now);
    if (thread.has_new_wait(time.now))
      enter_wait(thread, {time.now, thread.likely_wait_within(time.length)});
  }
  follow_owners();
  describe_waits(time);
  return fate::lives;
}

// A process without the recorder gets a record from us, once it has had time to load it.
void sampled_process::find_record(const task_status& status, std::uint64_t now) {
  constexpr std::uint64_t time_to_load = 20'000'000;
  constexpr std::uint64_t longest_load = 1'000'000'000;
  const bool is_attached = (format::file.head().features & format::feature::attached) != 0;
  const auto latest = context_.recorded_processes.find(identity_);
  if (latest != context_.recorded_processes.end() && latest->second > record_) {
    // The record may be that of an earlier image, or of an earlier process with this id.
    space_->refresh(0);
    if (space_->maps_profile() || find_refusal(pid_, witness_) != format::refusal::none)
      return use_record(latest->second, true);
  }
  const std::uint64_t age = now - std::min(now, first_seen_);
  if (record_ != 0 || !(is_attached || status.threads > 1 ||
                        age > (status.state == 'S' ? time_to_load : longest_load)))
    return;
  space_->refresh(0);
  // Its record is about to be seen, or has been made since this sample read the table.
  if (space_->maps_profile() && (age < time_to_load || !std::exchange(is_overdue_, true))) return;
  use_record(format::file.create<format::process_record>([&](format::process_record& process) {
    process = {0, pid_, status.parent, 0, now, 0, pid_namespace_of(getpid()), {}};
    command_of(pid_).copy(process.command.data(), process.command.size());
  }),
             false);
  if (record_ == 0) return;
  context_.own_processes.insert(record_);
  if (!space_->maps_profile())
    unrecorded_remark_ = remark_on(record_, format::topic::unrecorded, 0);
}

void sampled_process::use_record(record_id record, bool is_recorded) {
  if (unrecorded_remark_ != nullptr)
    std::exchange(unrecorded_remark_, nullptr)->ready = 0;  // It was only slow.
  finish(clock_now(), /*keeps_waits=*/false);
  record_ = record;
  is_recorded_ = is_recorded;
  needs_listing_ = true;
}

void sampled_process::finish(std::uint64_t now, bool keeps_waits) {
  const bool has_waiter = std::ranges::any_of(threads_, [](const auto& each) {
    const auto& wait = each.second.log.wait();
    return each.second.recorded_wait() || (wait && wait->kind != format::lock_kind::system_call);
  });
  if (!keeps_waits || !has_waiter) {
    for (auto& [inner, thread] : threads_) thread.log.release(context_.spare_tasks);
  }
  threads_.clear();
  inner_ids_.clear();
  auto* process = format::file.find<format::process_record>(record_);
  if (process != nullptr && format::load(process->end) == 0) format::store(process->end, now);
}

void sampled_process::list_threads(std::uint64_t now) {
  // A process can lose its permission at any time, and then every look fails.
  if (std::exchange(needs_listing_, false) && refusal_ == format::refusal::none) {
    refusal_ = find_refusal(pid_, witness_);
  }
  if (refusal_ != format::refusal::none)
    remark_on(record_, format::topic::unsampled, static_cast<std::uint32_t>(refusal_));
  const std::set<pid_t> tids = numbered_entries("/proc/" + std::to_string(pid_) + "/task");
  if (!is_living(parse_status(status_.read()))) return;
  std::erase_if(inner_ids_, [&](const auto& ids) {
    const auto thread = threads_.find(ids.second);
    if (tids.contains(ids.first) || thread == threads_.end()) return !tids.contains(ids.first);
    thread->second.log.release(context_.spare_tasks);
    threads_.erase(thread);
    return true;
  });
  std::vector<sampled_thread*> added;
  for (const pid_t tid : tids) {
    if (inner_ids_.contains(tid)) continue;
    const pid_t inner = inner_ids_[tid] = is_nested_ ? innermost_id(pid_, tid) : tid;
    if (threads_.contains(inner)) continue;
    const pid_t in_file = is_recorded_ ? inner : tid;
    added.push_back(
        &threads_.try_emplace(inner, pid_, tid, task_log(record_, in_file, context_.spare_tasks))
             .first->second);
  }
  // A first thread that has left before the others stays listed.
  if (const auto first = threads_.find(identity_.second);
      witness_ != pid_ && first != threads_.end()) {
    first->second.log.release(context_.spare_tasks);
    std::erase(added, &first->second);
    threads_.erase(first);
  }
  link_recorded_threads();
  for (sampled_thread* thread : added) thread->look(now, refusal_ == format::refusal::none);
}

void sampled_process::link_recorded_threads() {
  if (!is_recorded_) return;
  for (auto& [inner, thread] : threads_) thread.record = nullptr;
  for (const format::thread_record* record : context_.recorded_threads[record_]) {
    const auto thread = threads_.find(format::load(record->tid));
    if (thread == threads_.end()) continue;
    const format::thread_record*& linked = thread->second.record;
    if (linked == nullptr || linked->serial < record->serial) linked = record;
  }
}

pid_t sampled_process::id_in_file(pid_t inner) const {
  if (is_recorded_ || !is_nested_) return inner;
  const auto ids =
      std::ranges::find(inner_ids_, inner, [](const auto& each) { return each.second; });
  return ids != inner_ids_.end() ? ids->first : -inner;
}

process_facts sampled_process::facts() const {
  return {*space_, [this](pid_t inner) { return threads_.contains(inner); },
          [this](std::uint64_t address) { return was_seen_as_mutex(record_, address); }};
}

// Under the preload, a thread may wake and stay in its wait, or begin a new one without waking.
void sampled_process::follow_queue(sampled_thread& thread, std::uint64_t now) {
  if (!thread.has_same_wait()) {
    thread.next_queue_look = 0;
    thread.set_told(thread.queued && thread.queued->stands(*space_));
    if (!thread.has_same_wait()) thread.queued.reset();
  } else if (thread.next_queue_look != 0 && now >= thread.next_queue_look) {
    thread.next_queue_look = now + queue_look_period;
    if (!queued_wait::find(thread.call.wait().address, facts())) return;
    thread.set_told(false);
    thread.blocked_since = now;
  }
}

void sampled_process::enter_wait(sampled_thread& thread, sample_time time) {
  // The recorder has seen the wait, if it has seen any begin or end since the look.
  if (thread.record != nullptr && format::load(thread.record->sequence) != thread.recorder_sequence)
    return;
  format::live_wait wait = thread.call.wait();
  remote_stack stack = unwind_remotely(*space_, thread.call.instruction, thread.call.stack_pointer);
  if (wait.kind == format::lock_kind::futex) recognize_futex(wait, thread.call, stack, facts());
  if (wait.kind == format::lock_kind::futex && stack.starts_in_preload && !space_->maps_profile()) {
    thread.queued = queued_wait::find(wait.address, facts());
    if (thread.queued) {
      wait = thread.queued->wait;
    } else {
      wait.address = object_behind(wait.address, *space_);
      if (!thread.is_still_blocked()) return;  // Its node may have gone to another wait.
    }
    thread.next_queue_look = thread.queued ? 0 : time.now + queue_look_period;
  }
  if (thread.is_still_blocked()) {
    thread.last_stack = {thread.call.stack_pointer, stack};
  } else if (thread.last_stack.pointer == thread.call.stack_pointer) {
    stack = thread.last_stack.stack;
  } else {
    stack.frames.resize(std::min<std::size_t>(stack.frames.size(), 1));
  }
  thread.set_told(true);
  const bool is_unlinked = thread.record == nullptr && space_->maps_profile();
  if (stack.starts_in_recorder
          ? space_->maps_profile()
          : is_unlinked && stack.passes_recorder && wait.kind != format::lock_kind::system_call)
    return;

  wait.start = thread.blocked_since - std::min(thread.blocked_since, time.length);
  wait.stack = format::intern_stack(stack.frames, stack.is_partial);
  if (wait.kind < format::lock_kind::join) context_.last_new_wait = time.now;
  thread.owner = wait.owner;
  if (wait.owner != 0) wait.owner = id_in_file(wait.owner);
  thread.log.begin_wait(wait, space_->locate(wait.address).place(),
                        static_cast<std::uint32_t>(thread.call.arguments[2]) == 2);
  thread.log.extend_wait(time.now, time.length);
}

// A lock changes hands, and its owner may end, while a thread sleeps on it.
void sampled_process::follow_owners() {
  std::map<std::uint64_t, pid_t> owners;
  for (auto& [inner, thread] : threads_) {
    const std::optional<format::live_wait>& wait = thread.log.wait();
    if (!wait || wait->kind > format::lock_kind::rwlock) continue;
    const auto [owner, is_new] = owners.try_emplace(wait->address);
    if (is_new) owner->second = read_owner(*wait, *space_);
    thread.owner = owner->second;
    const bool is_gone = thread.owner != 0 && !threads_.contains(thread.owner);
    const bool is_elsewhere = is_gone && (wait->flags & format::wait_flag::external) != 0;
    thread.log.set_owner(thread.owner == 0 || is_elsewhere ? 0 : id_in_file(thread.owner), is_gone);
  }
}

// Charges each wait's time to what else is true meanwhile: its thread's name, and its holder's
// state.
void sampled_process::describe_waits(sample_time time) {
  using format::topic;
  std::map<std::uint64_t, sampled_thread*> holders;
  for (auto& [inner, thread] : threads_) {
    for (std::uint32_t at = 0; thread.record != nullptr &&
                               at < std::min<std::size_t>(format::load(thread.record->hold_count),
                                                          thread.record->holds.size());
         ++at) {
      holders[thread.record->holds.at(at).address()] = &thread;
    }
  }
  const auto wait_of = [](const sampled_thread& thread) {
    return thread.recorded_wait() ? thread.recorded_wait() : thread.log.wait();
  };
  std::map<record_id, std::uint32_t> crowds;
  std::map<std::pair<record_id, sampled_thread*>, std::uint64_t> caused;
  for (auto& [inner, thread] : threads_) {
    const std::optional<format::live_wait> wait = wait_of(thread);
    if (!wait || wait->lock == 0) continue;
    remark_on(wait->lock, topic::waiter_name, thread.log.name(), time.length);
    if (wait->kind == format::lock_kind::futex || wait->kind == format::lock_kind::semaphore)
      ++crowds[wait->lock];
    if (wait->kind > format::lock_kind::semaphore) continue;
    const auto* lock = format::file.find<format::lock_record>(wait->lock);
    const pid_t named = !thread.recorded_wait() ? thread.owner
                        : lock != nullptr       ? format::load(lock->last_taker)
                                                : 0;
    if (const auto holder = holders.find(wait->address); holder != holders.end()) {
      caused[{wait->lock, holder->second}] += time.length;
    } else if (const auto owner = threads_.find(named); owner != threads_.end()) {
      caused[{wait->lock, &owner->second}] += time.length;
    }
  }
  for (const auto& [lock, count] : crowds) {
    const auto* record = format::file.find<format::lock_record>(lock);
    if (record != nullptr)
      remark_on(lock, topic::crowd, count == format::load(record->threads) ? count : 0,
                time.length);
  }
  for (const auto& [cause, length] : caused) {
    const auto [lock, holder] = cause;
    const std::optional<format::live_wait> next = wait_of(*holder);
    if (next && next->lock == lock) continue;  // It has only been listed as the holder in advance.
    remark_on(lock, topic::holder_name, holder->log.name(), length);
    remark_on(lock, topic::holder_activity, static_cast<std::uint32_t>(holder->activity(time.now)),
              length);
    if (next && next->lock != 0) remark_on(lock, topic::holder_waits_for, next->lock, length);
  }
}

std::string sampled_process::path_of(std::string_view file_name) {
  if (!space_) return {};
  space_->refresh(0);
  return space_->path_of(file_name);
}

}  // namespace spinpark::profiler
