// Scheduling, futexes and time.
#include "threads.hpp"

#include <algorithm>
#include <array>
#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <utility>

namespace model {

world the_world;

namespace {

world& w = the_world;

constexpr nanoseconds start_of_time = 1'000'000'000;
constexpr nanoseconds usual_idling = 10'000'000;
constexpr std::uint64_t most_steps = 20'000;
constexpr int pauses_that_count_as_idle = 150;

// Pauses are long, so that a bounded spin ends after a few turns.
constexpr nanoseconds checked_pause = 8'000;
constexpr nanoseconds checked_yield = 50'000;

struct trace_entry {
  int thread;
  const char* what;
  const void* address;
  std::uint64_t value;
  site where;
};
std::vector<trace_entry> entries;
void (*failure_handler)(const char*) = nullptr;

int thread_count() { return static_cast<int>(w.threads.size()); }
thread_state& thread_at(int thread) { return w.threads[static_cast<std::size_t>(thread)]; }

// `point` tells apart the choices that one state can offer.
unsigned choose(unsigned ordinary, unsigned options, std::uint64_t point) {
  return w.chooser->choose(ordinary, options, [point] {
    std::uint64_t digest = mix(w.history, point);
    for (const thread_state& thread : w.threads) {
      digest = mix(digest, thread.history + static_cast<std::uint64_t>(thread.is));
    }
    return digest;
  });
}

unsigned choose_for_self(unsigned ordinary, unsigned options) {
  const unsigned option = choose(ordinary, options, 1000 + static_cast<unsigned>(w.current));
  w.observe(option);
  return option;
}

void end_sleep(thread_state& sleeper, sleep_end outcome) {
  sleeper.is = status::runnable;
  sleeper.outcome = outcome;
  w.history = mix(w.history, sleeper.history + static_cast<std::uint64_t>(outcome));
  sleeper.history = w.history;
}

void move_clock_to(nanoseconds time) {
  w.clock = std::max(w.clock, time);
  w.history = mix(w.history, static_cast<std::uint64_t>(w.clock));
  trace("the clock jumps to", nullptr, static_cast<std::uint64_t>(w.clock - start_of_time), site());
  std::erase_if(w.alarms, [](nanoseconds alarm) { return alarm <= w.clock; });
  for (thread_state& thread : w.threads) {
    if (thread.is == status::asleep && thread.timer <= w.clock) {
      end_sleep(thread, sleep_end::timed_out);
    }
  }
}

bool timer_can_fire(const thread_state& thread) {
  return thread.is == status::asleep && thread.timer - w.clock <= w.idling_left;
}

bool idle_until_first_timer() {
  nanoseconds first = never;
  for (const thread_state& thread : w.threads) {
    if (timer_can_fire(thread)) first = std::min(first, thread.timer);
  }
  if (first == never) return false;
  w.idling_left -= std::max<nanoseconds>(first - w.clock, 0);
  move_clock_to(first);
  return true;
}

// Once the others have ended, but for thread 0, which is waiting for them all.
bool resume_stalled_thread() {
  thread_state* stalled = nullptr;
  for (thread_state& thread : w.threads) {
    if (thread.is == status::asleep || (thread.is == status::waiting && thread.body)) return false;
    if (thread.is == status::stalled) stalled = &thread;
  }
  if (stalled == nullptr) return false;
  stalled->is = status::runnable;
  w.idling_left = usual_idling;
  return true;
}

void release_waiting_threads() {
  for (thread_state& thread : w.threads) {
    if (thread.is == status::waiting && peek_at(thread.condition)) thread.is = status::runnable;
  }
}

// A thread that gives way passes the processor round in a ring, so no spinner starves the rest.
int pick_thread(bool gives_way) {
  const bool can_go_on = w.self().is == status::runnable;
  release_waiting_threads();

  enum class action { run, wake_spuriously, fire_timer };
  struct option {
    int thread;
    action how;
  };
  const bool deviating = w.chooser->considers_deviation();
  if (can_go_on && !gives_way && !deviating) return w.current;

  std::array<option, 2 * relacy::few_threads> options;
  unsigned count = 0;
  while (count == 0) {
    const int first = can_go_on ? w.current + int{gives_way} : 0;
    for (int offset = 0; offset < thread_count(); ++offset) {
      const int thread = (first + offset) % thread_count();
      if (thread_at(thread).is == status::runnable) options[count++] = {thread, action::run};
    }
    check(count > 0 || idle_until_first_timer() || resume_stalled_thread(),
          "lost wake-up: every thread is blocked");
    if (count == 0) release_waiting_threads();
  }
  const unsigned ordinary = can_go_on ? 1 : count;
  for (int thread = 0; deviating && thread < thread_count(); ++thread) {
    if (thread_at(thread).is != status::asleep) continue;
    options[count++] = {thread, action::wake_spuriously};
    if (timer_can_fire(thread_at(thread))) options[count++] = {thread, action::fire_timer};
  }

  const unsigned point = can_go_on ? 1 + static_cast<unsigned>(w.current) : 0;
  const auto [thread, how] = options[choose(ordinary, deviating ? count : ordinary, point)];
  if (how == action::fire_timer) move_clock_to(thread_at(thread).timer);
  if (how == action::wake_spuriously) {
    // A signal handler, or a late wake that was meant for an earlier object at this address.
    const bool by_signal = choose(2, 2, 100 + static_cast<unsigned>(thread)) == 0;
    end_sleep(thread_at(thread), by_signal ? sleep_end::disturbed : sleep_end::woken);
  }
  return thread;
}

int make_current(int next) {
  if (w.local_variable != nullptr) {
    std::memcpy(&w.self().local_pointer, w.local_variable, sizeof(void*));
    std::memcpy(w.local_variable, &thread_at(next).local_pointer, sizeof(void*));
  }
  return w.current = next;
}

void reschedule(bool gives_way = false) {
  check(++w.steps < most_steps, "livelock: the execution does not end");
  w.observe(0);
  const int next = pick_thread(gives_way);
  if (next != w.current) relacy::switch_to(make_current(next));
}

void block_until(callback<bool> condition) {
  w.self().condition = condition;
  w.self().is = status::waiting;
  reschedule();
}

void give_way(nanoseconds span, site where) {
  trace("pause", nullptr, 0, where);
  w.self().time_spent += span;
  if (++w.pauses_since_write > pauses_that_count_as_idle) {
    w.pauses_since_write = 0;
    idle_until_first_timer();
  }
  reschedule(/*gives_way=*/true);
}

void enter_kernel(site where) {
  step(where);
  w.sequence(0);
}

// The kernel takes the oldest, but a priority can change that.
thread_state* pick_sleeper(const void* word, sleepers kind, bool order_matters) {
  std::vector<thread_state*> found;
  for (thread_state& thread : w.threads) {
    if (thread.is == status::asleep && thread.word == word && thread.kind == kind) {
      found.push_back(&thread);
    }
  }
  if (found.empty()) return nullptr;
  std::ranges::sort(found, {}, &thread_state::sleep_order);
  return order_matters && found.size() > 1 && deviates() ? found.back() : found.front();
}

class scenario_host final : public relacy::host {
 public:
  scenario_host(callback<void> scenario, search* chooser)
      : scenario_(scenario), chooser_(chooser) {}

  std::uint64_t run() {
    relacy::simulate(*this);
    return executions_;
  }

  void run_thread(int thread) override {
    if (thread == 0) {
      begin_execution();
      scenario_();
      w.is_peeking = true;
      next_unused_ = thread_count();
    } else if (thread < thread_count()) {
      relacy::receive_clocks(thread);
      w.self().body();
      relacy::send_clock(0);
      w.self().is = status::finished;
    }
  }

  // Relacy expects every one of its threads to start and end.
  int thread_after_exit() override {
    if (!w.is_peeking) return make_current(pick_thread(/*gives_way=*/false));
    return next_unused_ < relacy::few_threads ? next_unused_++ : -1;
  }

  bool reads_older_value() override { return w.missable_stores-- > 0 && deviates(); }

  bool has_next_execution() override {
    ++executions_;
    forget_memory();
    return chooser_->start_next_execution();
  }

 private:
  void begin_execution() {
    entries.clear();
    w.alarms.clear();
    w.threads.assign(1, {.is = status::runnable});
    w.threads.reserve(relacy::few_threads);
    w = {.chooser = chooser_,
         .threads = std::move(w.threads),
         .is_peeking = false,
         .clock = start_of_time,
         .idling_left = usual_idling,
         .alarms = std::move(w.alarms)};
  }

  callback<void> scenario_;
  search* chooser_;
  std::uint64_t executions_ = 0;
  int next_unused_ = 0;
};

}  // namespace

bool peek_at(callback<bool> condition) {
  const bool was_peeking = std::exchange(w.is_peeking, true);
  const bool holds = condition();
  w.is_peeking = was_peeking;
  return holds;
}

bool deviates() { return w.chooser->considers_deviation() && choose_for_self(1, 2) == 1; }

void step(site where) {
  if (w.self().may_stall && peek_at(w.self().may_stall) && deviates()) {
    trace("STALL", nullptr, 0, where);
    w.self().may_stall = {};
    w.self().is = status::stalled;
  }
  reschedule();
}

sleep_end futex_wait(const void* word, std::uint32_t expected, nanoseconds until, sleepers kind,
                     site where) {
  enter_kernel(where);
  thread_state& self = w.self();
  if (read_futex_word(word, where) != expected) {
    trace("futex differs from", word, expected, where);
    return sleep_end::disturbed;
  }
  self.timer = until == never ? never : until - self.time_spent;
  if (self.timer <= w.clock) return sleep_end::timed_out;
  trace("sleep on", word, expected, where);
  self.is = status::asleep;
  self.word = word;
  self.kind = kind;
  self.sleep_order = ++w.sleeps;
  reschedule();
  relacy::receive_clocks(w.current);
  constexpr std::array endings{"woken", "interrupted", "timed out"};
  trace(endings[static_cast<std::size_t>(self.outcome)], self.word, 0, where);
  return self.outcome;
}

// A wake for a few reaches only some of a crowd, and no scenario has a crowd. So it may also stop
// after one, except where the others are there to cover for a stall.
static bool stops_after_one(const void* word, int count, sleepers kind) {
  const auto may_stall = [](const thread_state& thread) { return bool(thread.may_stall); };
  return count > 1 && count != std::numeric_limits<int>::max() &&
         pick_sleeper(word, kind, /*order_matters=*/false) != nullptr &&
         std::ranges::none_of(w.threads, may_stall) && any_below(2) == 0;
}

// As in Linux, the wake happens before the sleeper's return.
int futex_wake(const void* word, int count, sleepers kind, site where) {
  enter_kernel(where);
  int woken = 0;
  for (; woken < count; ++woken) {
    if (woken == 1 && stops_after_one(word, count, kind)) break;
    thread_state* sleeper =
        pick_sleeper(word, kind, count != std::numeric_limits<int>::max() && woken == 0);
    if (sleeper == nullptr) break;
    relacy::send_clock(static_cast<int>(sleeper - w.threads.data()));
    end_sleep(*sleeper, sleep_end::woken);
  }
  trace("wake", word, static_cast<std::uint64_t>(woken), where);
  return woken;
}

bool futex_requeue(const void* from, std::uint32_t expected, const void* to, site where) {
  enter_kernel(where);
  thread_state* sleeper = read_futex_word(from, where) == expected
                              ? pick_sleeper(from, sleepers::threads, /*order_matters=*/true)
                              : nullptr;
  trace("requeue from", from, sleeper != nullptr, where);
  if (sleeper == nullptr) return false;
  relacy::send_clock(static_cast<int>(sleeper - w.threads.data()));
  sleeper->word = to;
  sleeper->sleep_order = ++w.sleeps;
  return true;
}

nanoseconds now() {
  if (w.is_peeking) return w.clock;
  if (!w.alarms.empty() && deviates()) move_clock_to(std::ranges::min(w.alarms));
  w.observe(static_cast<std::uint64_t>(w.clock));
  return w.clock + w.self().time_spent;
}

nanoseconds time_in(nanoseconds delay) {
  w.sequence(static_cast<std::uint64_t>(delay));
  w.alarms.push_back(w.clock + delay);
  return w.clock + w.self().time_spent + delay;
}

void allow_idling(nanoseconds span) {
  w.sequence(static_cast<std::uint64_t>(span));
  w.idling_left = span;
}

void pause(site where) { give_way(checked_pause, where); }
void yield(site where) { give_way(checked_yield, where); }

void keep_for_each_thread(void* pointer_variable) { w.local_variable = pointer_variable; }
int this_thread() { return w.current; }
unsigned any_below(unsigned limit) { return choose_for_self(limit, limit); }
void allow_stall(callback<bool> may_stall) { w.self().may_stall = may_stall; }

bool is_asleep(int thread) { return thread_at(thread).is == status::asleep; }
bool is_stalled(int thread) { return thread_at(thread).is == status::stalled; }

bool has_sleeper(const void* word) {
  return std::ranges::any_of(w.threads, [word](const thread_state& thread) {
    return thread.is == status::asleep && thread.word == word;
  });
}

void wait_until(callback<bool> condition, site where) {
  while (!peek_at(condition) || !condition()) {
    trace("wait", nullptr, 0, where);
    block_until(condition);
  }
  w.observe(0);
}

void run_threads(std::span<const callback<void>> bodies) {
  check(thread_count() == 1 && bodies.size() <= w.threads.capacity(), "too many threads");
  for (const callback<void>& body : bodies.subspan(1)) {
    relacy::send_clock(thread_count());
    const std::uint64_t history = mix(w.self().history, w.threads.size());
    w.threads.push_back({.is = status::runnable, .body = body, .history = history});
  }
  // Any thread may start first.
  block_until([] { return true; });
  bodies[0]();
  w.self().may_stall = {};
  block_until([] {
    return std::all_of(w.threads.begin() + 1, w.threads.end(),
                       [](const thread_state& thread) { return thread.is == status::finished; });
  });
  relacy::receive_clocks(0);
}

void trace(const char* what, const void* address, std::uint64_t value, site where) {
  entries.push_back({w.current, what, address, value, where});
}

void print_trace() {
  constexpr std::size_t most_lines = 600;
  for (const auto& [thread, what, address, value, where] :
       std::span(entries).last(std::min(entries.size(), most_lines))) {
    const char* slash = std::strrchr(where.file, '/');
    std::printf("%*sT%d %s:%d %s %#" PRIx64, 2 + 4 * thread, "", thread,
                slash != nullptr ? slash + 1 : where.file, where.line, what, value);
    address != nullptr ? std::printf(" at %p\n", address) : std::printf("\n");
  }
}

void fail(const char* what, site where) {
  trace(what, nullptr, 0, where);
  if (failure_handler != nullptr) failure_handler(what);
  std::fprintf(stderr, "%s:%d: %s\n", where.file, where.line, what);
  std::abort();
}

std::uint64_t explore(callback<void> scenario, search& chooser, void (*on_failure)(const char*)) {
  failure_handler = on_failure;
  return scenario_host(scenario, &chooser).run();
}

}  // namespace model
