// The fiber scheduler's wake-up protocol, from its own source: parking, timers, switching stacks,
// stealing and resting. The threads, the stacks, the tasks and the kernel's pollers are stand-ins.

// Included, so that a planted fault rebuilds one file, and for the worker's thread_local.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "parking.cpp"
#include "sharing.cpp"
#include "worker.cpp"
// NOLINTEND(bugprone-suspicious-include)

#include "mutexes.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// Sleeps on the rest word, as the io_uring poller does where the kernel can.
class futex_poller final : public poller {
 public:
  explicit futex_poller(const futex_word& rest) : rest_(rest) {}

  void start(io_request& /*request*/) override {}
  void cancel(io_request& /*request*/) noexcept override {}
  void poll() noexcept override {}
  void sleep(nanoseconds until) noexcept override { futex_wait(rest_, worker_asleep, until); }
  void wake() noexcept override { futex_wake(&rest_, 1); }

 private:
  const futex_word& rest_;
};

// Passed through the scheduler as a task, which only run_to_end() looks into.
struct job {
  model::callback<void> body;
  event_word ended{};
};

}  // namespace

std::unique_ptr<poller> make_ring_poller(const futex_word& rest, bool /*is_shared*/) {
  return std::make_unique<futex_poller>(rest);
}

void run_to_end(context& self) noexcept {
  job& work = *reinterpret_cast<job*>(self.job);
  work.body();
  work.ended.raise(event_word::done);
}

stack_pool::stack_pool(std::size_t stack_size) : stack_size_(stack_size) {}
stack_pool::~stack_pool() = default;
void stack_pool::give_back(std::byte* /*stack*/) noexcept {}

crew::crew(std::size_t workers, const sched::options& settings)
    : max_fibers_(0),
      most_spinners_(may_spin() ? 2 : 0),
      backend_(settings.backend),
      blocking_threads_(1),
      stacks_(0) {
  for (std::size_t index = 0; index < workers; ++index) {
    workers_.push_back(std::make_unique<worker>(*this, index, /*is_alone=*/workers == 1));
    workers_.back()->open_poller(make_ring_poller);
  }
  publish_fiber_runtime();
}

void crew::shut_down() {
  is_dismissed_.store(true);
  for (const auto& each : workers_) each->wake();
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

namespace model {
namespace {

namespace sched = engine::fibers;
using sched::event_word;
using spins = process::spins;

class scheduler {
 public:
  explicit scheduler(std::size_t workers) : crew_(workers, {}) {
    keep_for_each_thread(&sched::thread_worker);
  }
  ~scheduler() { engine::module_fiber_hook = nullptr; }

  // Thread 0 is a plain thread. It spawns the fibers on one worker, runs `outside`, and joins them.
  template <class... Bodies>
  void run_fibers(callback<void> outside, const Bodies&... bodies) {
    alignas(4096) static std::array<std::array<std::byte, 64 * 1024>, sizeof...(Bodies)> stacks;
    std::array<sched::job, sizeof...(Bodies)> jobs{sched::job{bodies}...};
    const auto direct = [&] {
      for (std::size_t index = 0; index < jobs.size(); ++index) {
        crew_.member(0).enqueue_from_outside(
            sched::worker::prepare(stacks[index].data(), stacks[index].size(),
                                   reinterpret_cast<sched::task&>(jobs[index])));
      }
      outside();
      for (sched::job& each : jobs) each.ended.await(event_word::done);
      crew_.shut_down();
    };
    const auto work = [&] { crew_.member(static_cast<std::size_t>(this_thread())).run(); };
    std::vector<callback<void>> threads(crew_.size() + 1, work);
    threads[0] = direct;
    run_threads(threads);
  }

 private:
  sched::crew crew_;
};

constexpr auto nothing = [] {};

SCENARIO(thread_wakes_a_fiber_on_a_resting_worker, 3) {
  const process world;
  event_word go;
  plain<int> message;
  scheduler(1).run_fibers(
      [&] {
        message.set(1);
        go.raise(event_word::done);
      },
      [&] {
        go.await(event_word::done);
        check(message.get() == 1, "old message");
      });
}

// A fiber that is resumed twice would crash, or end its second wait early.
SCENARIO(timer_races_a_wake) {
  const process world;
  event_word first;
  event_word second;
  scheduler(1).run_fibers(
      [&] {
        first.raise(event_word::done);
        second.raise(event_word::done);
      },
      [&] {
        const engine::deadline until{time_in(millisecond)};
        check(first.await(event_word::done, until) || until.has_passed(), "gave up early");
        second.await(event_word::done);
      });
}

// The waker then blocks its worker, so the fiber that it woke depends on the other worker.
SCENARIO(woken_fiber_is_taken_from_a_stuck_worker, 1) {
  const process world;
  event_word go;
  atomic<bool> has_run;
  scheduler(2).run_fibers(
      nothing,
      [&] {
        go.await(event_word::done);
        has_run.store(true);
      },
      [&] {
        go.raise(event_word::done);
        wait_for(has_run);
      });
}

SCENARIO(timer_of_a_stuck_worker_fires, 1) {
  const process world;
  atomic<bool> has_slept;
  scheduler(2).run_fibers(
      nothing,
      [&] {
        event_word().await(event_word::done, engine::deadline::after(millisecond));
        has_slept.store(true);
      },
      [&] { wait_for(has_slept); });
}

SCENARIO(fibers_and_a_thread_share_a_mutex, -1, 10) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  core_mutex mutex;
  protected_data data;
  const auto in_fiber = [&] {
    if (!mutex.lock_within({{any_below(3) == 0 ? time_in(millisecond) : never}})) return;
    data.write();
    spinpark::sched::yield();
    data.write();
    mutex.unlock();
  };
  scheduler(1 + any_below(3))
      .run_fibers([&] { write_under(mutex, data); }, in_fiber, in_fiber, in_fiber);
}

}  // namespace
}  // namespace model
