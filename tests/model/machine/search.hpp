// Chooses, at every point where the machine could go more than one way.
//
// Some options are ordinary: which thread runs when one blocks, or a scenario's own choice. The
// others are deviations: a preemption, a stale read, a spurious wake-up or compare-exchange
// failure, a deadline that comes early, a stall.
#pragma once

#include <algorithm>
#include <cstdint>
#include <random>
#include <vector>

#include "machine.hpp"

namespace model {

constexpr std::uint64_t mix(std::uint64_t hash, std::uint64_t value) {
  hash = (hash ^ (value + (hash << 6) + (hash >> 2))) * 0x9e3779b97f4a7c15 + 1;
  return hash ^ (hash >> 29);
}

class search {
 public:
  // Returns an option below `options`. Those from `ordinary` up are deviations. `state()` is a
  // digest of all that decides what can happen next.
  virtual unsigned choose(unsigned ordinary, unsigned options, callback<std::uint64_t> state) = 0;

  // False if deviations would not be taken, which saves listing them.
  virtual bool considers_deviation() = 0;

  // Returns false when the search is over.
  virtual bool start_next_execution() = 0;

 protected:
  ~search() = default;
};

// Every execution with at most `bound` deviations, depth first. A state that was reached before,
// with as many deviations to spare, is not searched again.
class exhaustive_search final : public search {
 public:
  explicit exhaustive_search(unsigned bound) : bound_(bound), spare_(bound) {}

  unsigned choose(unsigned ordinary, unsigned options, callback<std::uint64_t> state) override {
    if (spare_ == 0) options = ordinary;
    if (options == 1 || is_repeat_) return 0;
    if (depth_ == path_.size()) {
      is_repeat_ = !is_first_visit(state());
      if (is_repeat_) return 0;
      path_.push_back({0, options});
    }
    const branch& here = path_[depth_++];
    check(here.options == options, "the scenario is not deterministic");
    if (here.taken >= ordinary) --spare_;
    return here.taken;
  }

  bool considers_deviation() override { return spare_ > 0 && !is_repeat_; }

  bool start_next_execution() override {
    while (!path_.empty() && ++path_.back().taken == path_.back().options) path_.pop_back();
    depth_ = 0;
    spare_ = bound_;
    is_repeat_ = false;
    return !path_.empty();
  }

 private:
  struct branch {
    unsigned taken;
    unsigned options;
  };

  // An entry is a state's digest, with the most deviations that it had to spare in the low bits.
  // A state that is overwritten is only searched again.
  bool is_first_visit(std::uint64_t state) {
    constexpr std::uint64_t spare_mask = 15;
    std::uint64_t& entry = visited_[(state >> 8) % visited_.size()];
    if ((entry ^ state) <= spare_mask && (entry & spare_mask) >= spare_) return false;
    entry = (state & ~spare_mask) | spare_;
    return true;
  }

  const unsigned bound_;
  unsigned spare_;
  std::vector<branch> path_;
  std::size_t depth_ = 0;
  bool is_repeat_ = false;
  std::vector<std::uint64_t> visited_ = std::vector<std::uint64_t>(std::size_t{1} << 21);
};

// Executions with any number of deviations. Some races need many, and others need one thread held
// back for long, so the rate differs from one execution to the next.
class random_search final : public search {
 public:
  random_search(std::uint64_t executions, std::uint64_t seed) : left_(executions), random_(seed) {}

  unsigned choose(unsigned ordinary, unsigned options, callback<std::uint64_t>) override {
    return options > ordinary ? ordinary + below(options - ordinary) : below(ordinary);
  }

  bool considers_deviation() override { return below(steps_per_deviation_) == 0; }

  bool start_next_execution() override {
    steps_per_deviation_ = 3U << below(5);
    return --left_ > 0;
  }

 private:
  unsigned below(unsigned limit) {
    return limit == 1 ? 0 : static_cast<unsigned>(((random_() >> 32) * limit) >> 32);
  }

  std::uint64_t left_;
  std::mt19937_64 random_;
  unsigned steps_per_deviation_ = 12;
};

}  // namespace model
