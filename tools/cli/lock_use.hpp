// Counting a program's lock calls, to tell whether the preload has anything to do there.
#pragma once

#include <sys/shm.h>
#include <algorithm>
#include <new>
#include <string>

#include "preload/census.hpp"

namespace spinpark::cli {

struct lock_use {
  std::uint64_t threaded_calls = 0;
  std::uint64_t unthreaded_calls = 0;
  double run_ns = 0;

  // Whether the calls could not explain 1% of the run, or of a second if the run was shorter. With
  // threads a call might save a sleep and a wake; without, only an atomic or two.
  [[nodiscard]] bool is_negligible() const {
    if (threaded_calls >= census::tally::most_threaded ||
        unthreaded_calls >= census::tally::most_unthreaded) {
      return false;
    }
    return static_cast<double>(threaded_calls) * 50'000 < std::max(run_ns, 1e9) / 100 &&
           static_cast<double>(unthreaded_calls) * 10 < run_ns / 100;
  }
};

class lock_census {
 public:
  // Any user may attach, since a server may start its workers as another.
  lock_census() : id_(shmget(IPC_PRIVATE, sizeof(census::tally), 0666)) {
    if (id_ < 0) return;
    void* memory = shmat(id_, nullptr, 0);
    shmctl(id_, IPC_RMID, nullptr);  // It lasts, and can be attached, until the last user leaves.
    if (reinterpret_cast<std::intptr_t>(memory) != -1) tally_ = new (memory) census::tally;
  }
  lock_census(const lock_census&) = delete;
  lock_census& operator=(const lock_census&) = delete;
  ~lock_census() {
    if (is_open()) shmdt(tally_);
  }

  [[nodiscard]] bool is_open() const { return tally_ != nullptr; }
  [[nodiscard]] std::string id() const { return std::to_string(id_); }
  [[nodiscard]] lock_use result(double run_ns) const {
    return {tally_->threaded_calls, tally_->unthreaded_calls, run_ns};
  }

 private:
  int id_;
  census::tally* tally_ = nullptr;
};

}  // namespace spinpark::cli
