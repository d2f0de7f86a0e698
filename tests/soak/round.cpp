// One round: a conductor runs bursts of a scene, while the main thread sends signals and watches
// for a hang. Both wait only on glibc's barriers and on naps, which are not under test.
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <fstream>
#include <thread>

#include <spinpark/detail/spin/clh_queue.hpp>
#include <spinpark/detail/statistics.hpp>

#include "fiber_stage.hpp"
#include "plan.hpp"
#include "queue_report.hpp"
#include "support/threads.hpp"

// ThreadSanitizer's, if it is there.
extern "C" [[gnu::weak]] void AnnotateIgnoreReadsBegin(const char* file, int line);

namespace soak {
namespace {

namespace engine = spinpark::detail;
using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

constexpr auto round_length = 120ms;

std::vector<seen_node> nodes_in_use() {
  std::vector<seen_node> nodes;
  for (engine::node_pool* pool : {&engine::process_nodes, &engine::spin_nodes, preload_nodes}) {
    if (pool == nullptr) continue;
    // A spin lock's node is left either released or abandoned.
    const std::uint32_t left = pool == &engine::spin_nodes ? 0b11 : engine::node_bit::gone;
    pool->for_each_in_use([&](const engine::wait_node& node) {
      nodes.push_back({&node, (node.state.load(relaxed) & left) != 0});
    });
  }
  return nodes;
}

// What the kernel says that a thread is doing. A fiber has no thread of its own.
void print_activity(pid_t thread) {
  std::string call = thread == 0 ? "a fiber, or not yet started" : "unknown";
  if (thread != 0) {
    std::getline(std::ifstream("/proc/self/task/" + std::to_string(thread) + "/syscall"), call);
  }
  long number = 0;
  std::uintptr_t word = 0;
  unsigned expected = 0;
  if (std::sscanf(call.c_str(), "%ld %lx %*x %x", &number, &word, &expected) == 3 &&
      number == SYS_futex) {
    std::fprintf(stderr, "asleep on %#lx, which was %#x\n", word, expected);
  } else {
    std::fprintf(stderr, "%s\n", call.c_str());
  }
}

template <class Visit>
void for_each_word(std::span<const std::byte> bytes, Visit visit) {
  for (std::size_t offset = 0; offset < bytes.size(); offset += sizeof(std::uintptr_t)) {
    std::uintptr_t word = 0;
    std::memcpy(&word, &bytes[offset], std::min(sizeof word, bytes.size() - offset));
    visit(word);
  }
}

class performance {
 public:
  explicit performance(const plan& round)
      : plan_(round),
        statistics_(round.has(trait::preloaded) ? *preload_statistics : engine::process_statistics),
        setting_{round.actors, round.steps, random(~round.seed)},
        places_(static_cast<std::size_t>(round.actors)) {
    statistics_.enabled = true;
    for (int index = 0; index < plan_.actors; ++index) {
      actor& added = cast_.emplace_back(index, cast_, setting_.choices.next());
      added.cancels = plan_.cancels;
      added.fork_rate = plan_.fork_rate;
      added.dawdle_rate = plan_.dawdle_rate;
      if (plan_.faults.loses_wake_ups) added.gather_waiters = [this] { wait_until_all_sleep(); };
    }
  }

  void run() {
    std::thread conductor([this] {
      conduct();
      is_over_.store(true, relaxed);
    });
    watch();
    conductor.join();
    std::printf("%lu %lu", steps_.load(relaxed), bursts_);
    for (int kind = 0; kind < static_cast<int>(fault::kinds); ++kind) {
      std::printf(" %lu", total(static_cast<fault>(kind)));
    }
    std::printf(" %lu\n", waiters_passed());
  }

  // Reads what other threads may be changing: the process is about to end.
  void describe() const {
    std::fprintf(stderr, "burst %lu, %lu waiters passed as stalled\n", bursts_, waiters_passed());
    for (const auto& bytes : scene_ ? scene_->locks : decltype(scene_->locks)()) {
      std::fprintf(stderr, "lock %p:", static_cast<const void*>(bytes.data()));
      for_each_word(bytes, [](std::uintptr_t word) { std::fprintf(stderr, " %lx", word); });
      std::fputc('\n', stderr);
    }
    std::map<std::uintptr_t, std::size_t> actors;
    for (std::size_t index = 0; index < places_.size(); ++index) {
      actors[places_[index].waiter.load(relaxed)] = index;
    }
    print_queues(nodes_in_use(), actors);
    for (std::size_t index = 0; index < places_.size(); ++index) {
      const place& at = places_[index];
      if (at.step.load(relaxed) == plan_.steps) continue;
      std::fprintf(stderr, "actor %zu, step %d: ", index, at.step.load(relaxed));
      print_activity(at.thread.load(relaxed));
    }
  }

 private:
  struct place {
    std::atomic<pid_t> thread{0};
    std::atomic<std::uintptr_t> waiter{0};
    std::atomic<int> step{0};
  };

  [[nodiscard]] std::uint64_t waiters_passed() const {
    return statistics_.counts[static_cast<std::size_t>(engine::event::stall)].load(relaxed);
  }

  // Whether every actor has begun to play and is asleep, unless it is the caller.
  [[nodiscard]] bool all_sleep() const {
    return std::ranges::all_of(places_, [](const place& each) {
      const pid_t thread = each.thread.load(relaxed);
      return each.waiter.load(relaxed) != 0 && (thread == gettid() || test::is_asleep(thread));
    });
  }

  // So that a hang on purpose catches many waiters, however the kernel runs them.
  void wait_until_all_sleep() const {
    do {
      nap(100ms);
    } while (!all_sleep());
  }

  // ---- The actors

  void play(actor& self) {
    place& own = places_[static_cast<std::size_t>(self.index)];
    own.waiter.store(engine::waiter::current().id(), relaxed);
    for (int number = 0; number < plan_.steps; ++number) {
      own.step.store(number, relaxed);
      self.dawdle();
      scene_->step(self, number);
      steps_.fetch_add(1, relaxed);
      progress.fetch_add(1, relaxed);
    }
    own.step.store(plan_.steps, relaxed);
  }

  void play_bursts(actor& self) {
    places_[static_cast<std::size_t>(self.index)].thread.store(gettid(), relaxed);
    progress.fetch_add(1, relaxed);
    for (bool is_last = false; !is_last;) {
      pthread_barrier_wait(&curtain_);
      is_last = threads_leave_;
      play(self);
      pthread_barrier_wait(&curtain_);
    }
  }

  // ---- The conductor

  void conduct() {
    const auto stage =
        plan_.fibers != 0 ? fiber_stage::open(plan_.workers, plan_.uses_epoll) : nullptr;
    pthread_barrier_init(&curtain_, nullptr,
                         static_cast<unsigned>(plan_.actors - plan_.fibers + 1));
    // A stall takes so long that a round would have room for only one.
    const auto end = steady::now() + round_length * (plan_.faults.stall != 0 ? 3 : 1);
    for (bool is_last = false; !is_last; ++bursts_) {
      // New locks and used ones take different paths.
      if (!scene_ || setting_.choices.one_in(16)) scene_ = plan_.type.make(setting_);
      is_last = plan_.actors > 300 || steady::now() > end;
      threads_leave_ = is_last || plan_.churns;
      run_burst(stage.get());
      check_idle();
    }
    scene_.reset();
    pthread_barrier_destroy(&curtain_);
  }

  void run_burst(fiber_stage* stage) {
    const auto first_thread = cast_.begin() + plan_.fibers;
    for (actor& each : cast_) each.stop = {};
    if (threads_.empty()) {
      for (auto each = first_thread; each != cast_.end(); ++each) {
        threads_.emplace_back([this, each] { play_bursts(*each); });
      }
    }
    pthread_barrier_wait(&curtain_);
    for (auto each = cast_.begin(); each != first_thread; ++each) {
      stage->start(*each, [this, each] { play(*each); });
    }
    if (stage != nullptr) stage->join_all();
    pthread_barrier_wait(&curtain_);
    if (!threads_leave_) return;
    for (std::thread& each : threads_) each.join();
    threads_.clear();
  }

  void check_idle() {
    require(nodes_in_use().empty(), "a node is still in use");
    for (const auto& bytes : scene_->locks) {
      for_each_word(bytes, [](std::uintptr_t word) {
        require(!is_in_wait_node(word), "an idle lock points to a node");
      });
    }
    scene_->check_idle();
  }

  // ---- The main thread

  void send(int signal, const place& to) const {
    if (const pid_t thread = to.thread.load(relaxed)) tgkill(getpid(), thread, signal);
  }

  // A signal ends a sleep, so none is sent unless the actors are getting on without it.
  void watch() {
    random choices(plan_.seed + 1);
    std::uint64_t progress_seen = 0;
    steady::duration standstill{};
    const auto longest_standstill = plan_.faults.loses_wake_ups ? 1s : 20s;
    bool timers_are_back = plan_.faults.allowed == timers::all;
    while (!is_over_.load(relaxed)) {
      const auto before = steady::now();
      nap(plan_.signals ? 200us : 2ms);
      // Time in which the whole process was stopped or starved is no sign of a hang.
      standstill += std::min<steady::duration>(steady::now() - before, 100ms);
      if (const std::uint64_t made = progress.load(relaxed); made != progress_seen) {
        progress_seen = made;
        standstill = {};
        if (!plan_.signals) continue;
        const bool stalls = plan_.faults.stall != 0 && choices.one_in(50);
        record(stalls ? fault::stall : fault::signal);
        send(stalls ? SIGUSR2 : SIGUSR1, places_[choices.next() % places_.size()]);
      } else if (standstill > longest_standstill) {
        // A busy machine can keep an actor from running for as long as the shorter limit.
        if (!plan_.faults.loses_wake_ups || all_sleep()) fail("the actors hang");
        standstill = {};
      } else if (!timers_are_back && !plan_.faults.loses_wake_ups && waiters_passed() != 0) {
        // A slow waiter can still be taken for a stalled one, and may then rely on its timer.
        timers_are_back = true;
        allow_all_timers();
        for (const place& each : places_) send(SIGUSR1, each);
      }
    }
  }

  const plan& plan_;
  engine::statistics& statistics_;
  scene_setting setting_;
  std::deque<actor> cast_;
  std::vector<place> places_;
  std::vector<std::thread> threads_;
  std::unique_ptr<scene> scene_;
  pthread_barrier_t curtain_{};
  bool threads_leave_ = false;
  std::uint64_t bursts_ = 0;
  std::atomic<std::uint64_t> steps_{0};
  std::atomic<bool> is_over_{false};
};

const performance* running = nullptr;

// Without SA_RESTART, so that sleeps end with EINTR.
void handle(int signal, void (*handler)(int)) {
  struct sigaction action {};
  action.sa_handler = handler;
  sigaction(signal, &action, nullptr);
}

}  // namespace

void fail(const char* what) {
  static std::atomic<bool> has_failed{false};
  while (has_failed.exchange(true)) nap(1s);
  std::fprintf(stderr, "%s\n", what);
  // The report races with the actors, and a race would end the process before it is printed.
  if (AnnotateIgnoreReadsBegin != nullptr) AnnotateIgnoreReadsBegin(__FILE__, __LINE__);
  if (running != nullptr) running->describe();
  std::abort();
}

void play_round(const plan& round) {
  require(!round.has(trait::preloaded) || preload_nodes != nullptr, "the preload is not loaded");
  engine::usable_cpus = round.cpus_believed;
  if (preload_cpus != nullptr) *preload_cpus = round.cpus_believed;
  handle(SIGUSR1, [](int /*signal*/) {});
  handle(SIGUSR2, [](int /*signal*/) { nap(stall_length); });
  performance current(round);
  running = &current;
  begin_faults(round.seed, round.faults);
  current.run();
  running = nullptr;
}

}  // namespace soak
