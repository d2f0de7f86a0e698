// The protocol under a policy whose every answer is tried, and in a confined process.
#include <spinpark/detail/mutex/claim.hpp>
#include <spinpark/detail/queue/acquire.hpp>

#include "posix_mutex.hpp"
#include "support.hpp"

namespace model {
namespace {

bool toss() { return any_below(2) == 0; }

class any_policy {
 public:
  explicit any_policy(const engine::wait_terms& terms) : queue_(terms.queue) {}

  template <class TryTake>
  bool spin_as_newcomer(TryTake try_take) {
    return toss() && try_take();
  }
  template <class TryTake>
  bool spin_as_first(TryTake try_take) {
    if (toss()) queue_.reserve_turn();
    return toss() && try_take();
  }
  template <class HasLeft>
  void spin_behind(HasLeft /*has_left*/) {}
  template <class HasLeft>
  void wait_after_early_wake(HasLeft /*has_left*/) {
    if (toss()) sleep_for(engine::microsecond);
  }

  static bool sleeps_before_queueing() { return toss(); }
  static int successors_to_wake() { return static_cast<int>(any_below(3)); }
  nanoseconds hold_back(bool /*has_queued*/) { return nap_when_beaten(); }
  nanoseconds nap_when_beaten() { return naps_left_-- > 0 && toss() ? engine::microsecond : 0; }
  static bool is_out_of_patience() { return toss(); }
  static bool defers_successor() { return toss(); }

  void begin_sleep() {}
  void end_sleep(bool /*was_nap*/) {}

 private:
  engine::wait_queue& queue_;
  int naps_left_ = 2;
};

SCENARIO(no_policy_loses_a_wake_up, -1, 60) {
  const process world;
  const auto order = static_cast<spinpark::fairness>(any_below(3));
  engine::wait_queue queue;
  engine::futex_word word{0};
  protected_data data;
  const auto twice = [&] {
    for (int round = 0; round < 2; ++round) {
      engine::mutex_claim wanted(word, /*tagged=*/false);
      const engine::wait_limit limit{{any_below(4) == 0 ? time_in(millisecond) : never}};
      engine::contention<engine::mutex_claim, any_policy> attempt(
          queue, wanted, order, limit, {&word, nullptr, engine::lock_kind::mutex});
      if (!attempt.acquire()) continue;
      data.write();
      engine::release_mutex_word(word);
    }
  };
  run(twice, twice, twice, twice);
  check(queue.is_empty() && queue.admits_newcomer(order), "the idle queue is not as new");
}

// A follower's nap has no end here, so it depends on the leader's call.
SCENARIO(every_follower_is_called, 3, 20) {
  const process world;
  const int lock = 0;
  const auto park = [](auto sleep) { return sleep(); };
  const auto twice = [&] {
    for (int round = 0; round < 2; ++round) engine::cohort(&lock).follow(1, 3, never, park);
  };
  run(twice, twice, twice);
}

// Its newcomers sleep on the word, and a release wakes only one.
SCENARIO(confined_mutex_loses_no_wake_up, 2, 20) {
  const process world;
  process::confine();
  pthread_mutex_t fields = PTHREAD_MUTEX_INITIALIZER;
  engine::posix_mutex mutex(&fields);
  protected_data data;
  const nanoseconds end = time_in(millisecond);
  const timespec when{end / engine::second, end % engine::second};
  const auto once = [&] { write_under(mutex, data); };
  mutex.lock();
  run(
      [&] {
        mutex.unlock();
        once();
        once();
      },
      once,
      [&] {
        if (mutex.lock(&when) == 0) mutex.unlock();
      });
}

}  // namespace
}  // namespace model
