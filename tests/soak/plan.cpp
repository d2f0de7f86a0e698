#include "plan.hpp"

#include <algorithm>
#include <sstream>

#include "support/environment.hpp"

namespace soak {
namespace {

std::vector<scene_type> all_scenes() {
  std::vector<scene_type> all;
  for (const auto& group : {linked_scenes(), posix_scenes(), fiber_scenes()}) {
    all.insert(all.end(), group.begin(), group.end());
  }
  if (test::under_tsan) {
    std::erase_if(all, [](const scene_type& type) { return (type.traits & trait::in_glibc) != 0; });
  }
  return all;
}

// Most races need two to four threads, and show soonest with few.
int choose_actors(random& choices, bool spins) {
  if (spins || !choices.one_in(6)) return choices.pick({2, 3, 3, 4, 4, 6, 8, 16});
  return test::under_tsan ? 64 : choices.pick({64, 64, 300, 2000});
}

}  // namespace

std::size_t scene_count() { return all_scenes().size(); }

plan::plan(std::uint64_t round_seed) : seed(round_seed), type(all_scenes()[seed % scene_count()]) {
  random choices(seed);
  policy = choices.pick({"adaptive", "adaptive", "fair", "park"});
  cpus = choices.pick({1, 2, 2});
  actors = choose_actors(choices, has(trait::spins));
  const bool is_crowd = actors > 64;
  steps = is_crowd ? 2 : choices.pick({1, 2, 4, 30});
  dawdle_rate = choices.pick({0, 2, 2, 16});
  churns = choices.one_in(5);
  signals = choices.one_in(3);

  faults.delay = choices.pick({0, 16, 128, 1024}) * (is_crowd ? 64 : 1);
  faults.favoured_places = is_crowd ? 0 : choices.pick({0, 12, 50});
  faults.spurious_return = choices.pick({0, 0, 3, 20});
  // Without a node a monitor's waiter polls, which a crowd would do to the exclusion of all else.
  faults.failed_mapping = is_crowd ? choices.pick({0, 2}) : choices.pick({0, 0, 0, 0, 0, 1, 2});

  if (has(trait::fibers) && !fiber_scenes().empty() && choices.one_in(3)) {
    fibers = choices.pick({actors / 2, actors});
    workers = choices.pick({1, 2, 4});
    uses_epoll = choices.one_in(2);
  }
  // No sanitizer follows a cancellation's unwinding. ThreadSanitizer and QEMU cannot start a thread
  // in a threaded process's child.
  if (!is_crowd && fibers == 0 && !test::under_tsan) {
    cancels = choices.one_in(2) && !test::under_asan;
    fork_rate = has(trait::forks) && choices.one_in(4) && !test::under_emulator ? 30 : 0;
  }

  if (choices.one_in(2)) {
    faults.allowed = has(trait::naps) || fibers != 0 ? timers::not_on_nodes : timers::none;
  } else if (choices.one_in(2)) {
    faults.stall = 300;
  }
  cpus_believed = choices.pick({cpus, 64});
}

std::optional<plan> plan_a_hang(std::string_view scene_name, std::uint64_t seed) {
  const auto is_wanted = [&](const scene_type& type) {
    return type.name == scene_name && (type.traits & trait::spins) == 0;
  };
  if (std::ranges::none_of(all_scenes(), is_wanted)) return std::nullopt;
  for (;; ++seed) {
    plan round(seed);
    const bool contends =
        round.actors == 16 && round.fibers == 0 && round.steps > 4 && round.dawdle_rate == 2;
    const bool sleeps_soundly =
        round.faults.allowed != timers::all && !round.signals && round.faults.spurious_return == 0;
    // Under `park` a waiter sleeps on the word, so a hang may leave no queue.
    const bool queues =
        round.faults.failed_mapping == 0 && round.policy != std::string_view("park");
    if (is_wanted(round.type) && contends && sleeps_soundly && queues && round.fork_rate == 0) {
      round.faults.loses_wake_ups = true;
      return round;
    }
  }
}

std::string plan::description() const {
  constexpr std::array timer_names{"all", "not on nodes", "none"};
  std::ostringstream text;
  text << "seed " << seed << ": " << type.name;
  if (has(trait::preloaded)) text << " (" << policy << ')';
  text << ", " << actors << " actors on " << cpus << " CPUs, taken for " << cpus_believed
       << ", bursts of " << steps;
  if (fibers != 0) text << ", " << fibers << " fibers on " << workers << " workers";
  if (churns) text << ", churn";
  if (signals) text << ", signals";
  if (cancels) text << ", cancellation";
  if (fork_rate != 0) text << ", forks";
  if (faults.loses_wake_ups) text << ", wake-ups lost on purpose";
  text << "; timers: " << timer_names.at(static_cast<std::size_t>(faults.allowed))
       << "; one in: delay " << faults.delay << ", favoured place " << faults.favoured_places
       << ", stall " << faults.stall << ", spurious return " << faults.spurious_return
       << ", failed mapping " << faults.failed_mapping;
  return text.str();
}

}  // namespace soak
