// First, because it must turn off _FORTIFY_SOURCE, which forbids its longjmp between stacks.
#include <relacy/relacy.hpp>

#undef new
#undef delete
#undef malloc
#undef calloc
#undef realloc
#undef free
#undef errno
#undef memory_order_relaxed
#undef memory_order_consume
#undef memory_order_acquire
#undef memory_order_release
#undef memory_order_acq_rel
#undef memory_order_seq_cst

#include "relacy.hpp"

namespace model::relacy {
namespace {

host* current_host = nullptr;
int next_thread = 0;
constexpr std::size_t thread_count = few_threads;
std::vector<rl::atomic_data*> atomics;
std::vector<rl::var_data*> variables;
std::vector<rl::timestamp_t> sent_clocks;  // A row for each receiver.

rl::thread_info_base& self() { return *rl::ctx().threadx_; }

// The members that rl::context_impl asks of a scheduler.
struct hosted_scheduler {
  struct shared_context_t {};
  hosted_scheduler(rl::test_params&, shared_context_t&, rl::thread_id_t) {}

  static rl::thread_id_t iteration_begin(rl::iteration_t) { return 0; }
  static bool iteration_end() { return !current_host->has_next_execution(); }
  static rl::thread_id_t schedule(rl::unpark_reason&, unsigned) { return next_thread; }
  static unsigned rand(unsigned, rl::sched_type) { return current_host->reads_older_value(); }
  static rl::thread_finish_result thread_finished() {
    next_thread = current_host->thread_after_exit();
    return next_thread < 0 ? rl::thread_finish_result_last : rl::thread_finish_result_normal;
  }

  // Progress reports, replay and Relacy's own blocking objects are not used.
  static rl::iteration_t iteration_count() { return 1; }
  static void get_state(std::ostream&) {}
  static void set_state(std::istream&) {}
  static bool park_current_thread(bool, bool) { std::abort(); }
  static void unpark_thread(rl::thread_id_t, bool) { std::abort(); }
  static rl::thread_id_t create_thread() { std::abort(); }
};

// Relacy replaces operator new, and would report the machine's own tables as leaks.
struct heap_tracking : rl::context {
  static void turn_off() { rl::ctx().*(&heap_tracking::disable_alloc_) = 1; }
};

struct execution : rl::test_suite<execution, few_threads> {
  void thread(unsigned index) { current_host->run_thread(static_cast<int>(index)); }

  void after() {
    for (rl::atomic_data* atomic : atomics) rl::ctx().atomic_dtor(atomic);
    for (rl::var_data* variable : variables) rl::ctx().var_dtor(variable);
    atomics.clear();
    variables.clear();
    std::fill(sent_clocks.begin(), sent_clocks.end(), 0);
  }
};

void run_executions() {
  std::ostream silence(nullptr);
  rl::test_params params;
  params.progress_stream = &silence;
  params.execution_depth_limit = UINT_MAX;
  // Relacy lets a load go two stores back in this mode, and only one in the others.
  params.search_type = rl::random_scheduler_type;
  hosted_scheduler::shared_context_t shared;
  const auto context =
      std::make_unique<rl::context_impl<execution, hosted_scheduler>>(params, shared);
  heap_tracking::turn_off();
  std::istringstream from_the_start;
  if (context->simulate(silence, from_the_start, false) != rl::test_result_success) std::abort();
}

// Relacy leaves this part of an atomic's first store uninitialized, and then reads it.
void mark_initial_store_unseen(rl::atomic_data* atomic) {
  auto& record = static_cast<rl::atomic_data_impl<few_threads>*>(atomic)->history_[initial_store];
  std::fill_n(record.first_seen_order_, few_threads, static_cast<rl::timestamp_t>(-1));
}

rl::thread_id_t& latest_author(rl::atomic_data* atomic) {
  auto& stores = *static_cast<rl::atomic_data_impl<few_threads>*>(atomic);
  return stores.history_[stores.current_index_ % stores_kept].thread_id_;
}

bool acquires(std::memory_order order) {
  return order != std::memory_order_relaxed && order != std::memory_order_release;
}

}  // namespace

static_assert(stores_kept == rl::atomic_history_size);

void simulate(host& decider) {
  current_host = &decider;
  sent_clocks.assign(thread_count * thread_count, 0);
  run_executions();
}

void switch_to(int thread) {
  next_thread = thread;
  rl::ctx().sched();
}

rl::atomic_data* new_atomic() {
  rl::atomic_data* atomic = atomics.emplace_back(rl::ctx().atomic_ctor(nullptr));
  self().atomic_init(atomic);
  mark_initial_store_unseen(atomic);
  return atomic;
}

unsigned load(rl::atomic_data* atomic, std::memory_order order) {
  if (order == std::memory_order_seq_cst) return self().atomic_load_seq_cst(atomic);
  return acquires(order) ? self().atomic_load_acquire(atomic) : self().atomic_load_relaxed(atomic);
}

unsigned load_latest(rl::atomic_data* atomic, std::memory_order order) {
  return acquires(order) ? self().atomic_load_acquire_rmw(atomic)
                         : self().atomic_load_relaxed_rmw(atomic);
}

// Relacy lets a store continue its own thread's release sequence, which C++20 does not. Hiding who
// made the previous store turns that off.
unsigned store(rl::atomic_data* atomic, std::memory_order order) {
  rl::thread_id_t& author = latest_author(atomic);
  const rl::thread_id_t hidden = std::exchange(author, -1);
  const unsigned made = order == std::memory_order_relaxed   ? self().atomic_store_relaxed(atomic)
                        : order == std::memory_order_release ? self().atomic_store_release(atomic)
                                                             : self().atomic_store_seq_cst(atomic);
  author = hidden;
  return made;
}

unsigned modify(rl::atomic_data* atomic, std::memory_order order) {
  bool is_aba = false;
  switch (order) {
    case std::memory_order_relaxed: return self().atomic_rmw_relaxed(atomic, is_aba);
    case std::memory_order_release: return self().atomic_rmw_release(atomic, is_aba);
    case std::memory_order_acq_rel: return self().atomic_rmw_acq_rel(atomic, is_aba);
    case std::memory_order_seq_cst: return self().atomic_rmw_seq_cst(atomic, is_aba);
    default: return self().atomic_rmw_acquire(atomic, is_aba);
  }
}

rl::var_data* new_variable() { return variables.emplace_back(rl::ctx().var_ctor()); }

bool access_is_race_free(rl::var_data* variable, bool writes) {
  return writes ? variable->store(self()) : variable->load(self());
}

std::size_t new_timestamp() { return ++self().own_acq_rel_order_; }

bool has_seen(int thread, std::size_t timestamp) {
  return self().acq_rel_order_[thread] >= timestamp;
}

void send_clock(int to_thread) {
  rl::timestamp_t* row = &sent_clocks[static_cast<std::size_t>(to_thread) * thread_count];
  for (std::size_t i = 0; i < thread_count; ++i) {
    row[i] = std::max(row[i], self().acq_rel_order_[i]);
  }
}

void receive_clocks(int own_thread) {
  const rl::timestamp_t* row = &sent_clocks[static_cast<std::size_t>(own_thread) * thread_count];
  for (std::size_t i = 0; i < thread_count; ++i) {
    self().acq_rel_order_[i] = std::max(self().acq_rel_order_[i], row[i]);
  }
}

}  // namespace model::relacy
