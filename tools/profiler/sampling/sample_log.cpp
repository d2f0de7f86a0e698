#include "sample_log.hpp"

namespace spinpark::profiler {
namespace {

using format::lock_record;

// By process, kind, and address or stack.
auto& sampled_locks() {
  static std::map<std::tuple<record_id, format::lock_kind, std::uint64_t, record_id>, record_id>
      known;
  return known;
}

bool is_stub(record_id stack) {
  const auto* record = format::file.find<format::stack_record>(stack);
  return record == nullptr || record->depth <= 1;
}

// A thread is joined only once, so joins are told apart by their stacks alone, as are anonymous
// futexes when room is short.
record_id find_sampled_lock(record_id process, const format::live_wait& wait,
                            format::place global) {
  const bool is_global = format::module_of(global) != 0;
  auto& known = sampled_locks();
  const auto exact = known.find({process, wait.kind, wait.address, 0});
  if (exact != known.end()) return exact->second;

  // A mutex that was first seen between two owners passed for a bare futex.
  const auto bare = known.find({process, format::lock_kind::futex, wait.address, 0});
  if (wait.kind == format::lock_kind::mutex && bare != known.end()) {
    if (auto* lock = format::file.find<lock_record>(bare->second)) lock->kind = wait.kind;
    return known[{process, wait.kind, wait.address, 0}] = known.extract(bare).mapped();
  }

  const bool is_merged = !is_global && format::is_crowded(wait.kind);
  const bool has_address = !is_merged && wait.kind != format::lock_kind::join;
  record_id& id =
      known[{process, wait.kind, has_address ? wait.address : 0, has_address ? 0 : wait.stack}];
  if (id != 0) return id;
  return id = format::file.create<lock_record>([&](lock_record& lock) {
    lock.process = process;
    lock.address = has_address ? wait.address : 0;
    lock.global = is_global && has_address ? global : 0;
    lock.kind = wait.kind;
    lock.flags = format::lock_flag::sampled | format::lock_flag::mutex_like |
                 (is_merged ? format::lock_flag::merged : 0);
    lock.first_stack = wait.stack;
  });
}

// Only the sampler writes to these records.
template <class Change>
void change_totals(record_id lock, record_id waiter, const Change& change) {
  if (auto* record = format::file.find<lock_record>(lock)) change(record->waits);
  if (auto* record = format::file.find<format::waiter_record>(waiter)) change(record->waits);
}

void advance(format::task_record* task) {
  if (task != nullptr) __atomic_fetch_add(&task->sequence, 1, __ATOMIC_RELEASE);  // For a reader.
}

}  // namespace

format::remark_record* remark_on(record_id subject, format::topic about, std::uint32_t value,
                                 std::uint64_t time) {
  using format::remark_record;
  auto* remark = format::file.find<remark_record>(format::file.intern<remark_record>(
      format::mix(format::mix(format::mix(0, subject), value), static_cast<std::uint64_t>(about)),
      [&](const remark_record& known) {
        return known.subject == subject && known.about == about && known.value == value;
      },
      [&](remark_record& fresh) { fresh = {0, subject, value, about, {}, 0}; }));
  if (remark != nullptr) remark->time += time;
  return remark;
}

bool was_seen_as_mutex(record_id process, std::uint64_t address) {
  return sampled_locks().contains({process, format::lock_kind::mutex, address, 0});
}

task_log::task_log(record_id process, pid_t tid, std::vector<record_id>& spare)
    : process_(process) {
  const auto fill = [&](format::task_record& task) {
    task = {0, process, tid, (task.sequence | 1) + 1, {}, 0, {}};
  };
  if (spare.empty()) {
    id_ = format::file.create<format::task_record>(fill);
    return;
  }
  id_ = spare.back();
  spare.pop_back();
  fill(*record());
  format::publish(*record());
}

void task_log::release(std::vector<record_id>& spare) {
  end_wait();
  if (record() == nullptr) return;
  format::store(record()->ready, 0);
  spare.push_back(std::exchange(id_, 0));
}

void task_log::set_name(const std::string& name) {
  if (name == name_text_ || record() == nullptr) return;
  record()->name = {};
  name_text_.assign(name, 0, name.copy(record()->name.data(), record()->name.size()));
  name_ = 0;
}

// Half of the table is kept for the names of locks.
record_id task_log::name() {
  const bool has_room =
      format::file.used<format::name_record>() < format::file.capacity<format::name_record>() / 2;
  if (name_ == 0) name_ = format::intern_name(has_room ? name_text_ : "other threads");
  return name_;
}

void task_log::begin_wait(const format::live_wait& wait, format::place global, bool is_mutex_like) {
  end_wait();
  wait_ = wait;
  waited_ = 0;
  if (wait.kind != format::lock_kind::system_call)
    wait_->lock = find_sampled_lock(process_, wait, global);
  waiter_ = wait_->lock != 0 ? format::intern_waiter(wait_->lock, wait.stack, wait.mode) : 0;
  change_totals(wait_->lock, waiter_, [](format::wait_totals& totals) {
    totals.measured = totals.parked = ++totals.count;
  });
  auto* lock = format::file.find<lock_record>(wait_->lock);
  // The first waiter's stack names the lock, but it may have woken before that was read.
  if (lock != nullptr && is_stub(lock->first_stack)) lock->first_stack = wait.stack;
  if (lock != nullptr && !is_mutex_like)
    lock->flags &= static_cast<std::uint8_t>(~format::lock_flag::mutex_like);
  if (lock != nullptr && locks_.insert(wait_->lock).second) ++lock->threads;
  if (record() == nullptr) return;
  record()->wait = *wait_;
  record()->last_seen = wait.start;
  advance(record());
}

void task_log::extend_wait(std::uint64_t now, std::uint64_t length) {
  if (!wait_) return;
  if (record() != nullptr) record()->last_seen = now;
  waited_ += length;
  change_totals(wait_->lock, waiter_, [&](format::wait_totals& totals) {
    totals.parked_time = totals.time += length;
    totals.longest = std::max(totals.longest, waited_);
  });
  // A large idle pool must leave some timelines for the locks.
  const bool has_room = format::file.used<format::timeline_record>() <
                        format::file.capacity<format::timeline_record>() / 2;
  auto* lock = format::file.find<lock_record>(wait_->lock);
  if (lock != nullptr && (lock->timeline != 0 || has_room)) {
    format::add_to_timeline(*lock, {now - length, length, 1});
  }
}

// To a reader it is a new wait, so that a cycle counts only if its owners have stood still too.
void task_log::set_owner(pid_t owner, bool is_gone) {
  const auto flags = static_cast<std::uint8_t>((wait_->flags & ~format::wait_flag::owner_gone) |
                                               (is_gone ? format::wait_flag::owner_gone : 0));
  if (record() == nullptr || (owner == wait_->owner && flags == wait_->flags)) return;
  wait_->owner = owner;
  wait_->flags = flags;
  advance(record());
  record()->wait = *wait_;
  advance(record());
}

void task_log::end_wait() {
  if (!wait_) return;
  advance(record());
  if (auto* lock = format::file.find<lock_record>(wait_->lock))
    ++lock->histogram.at(format::wait_scale::bucket_of(waited_));
  wait_.reset();
}

}  // namespace spinpark::profiler
