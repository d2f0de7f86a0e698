// Estimates what one hot mutex costs as its threads grow, each on a core of its own.
#include <cstdio>
#include <vector>

#include <spinpark/mutex.hpp>

#include "machine/simulation.hpp"
#include "scenarios/glibc_locker.hpp"

namespace model {
namespace {

struct workload {
  const char* name;
  nanoseconds inside;
  nanoseconds outside;
};

struct glibc_mutex : glibc_locker {
  glibc_mutex() : glibc_locker{own_word} {}
  engine::futex_word own_word;
};

template <class Mutex>
void print_costs(const char* name, workload load, int threads) {
  constexpr nanoseconds duration = 4 * millisecond;
  std::uint64_t acquisitions = 0;
  const traffic total = measure([&] {
    engine::spinning_allowed = true;
    engine::usable_cpus = threads;
    alignas(64) Mutex mutex;
    alignas(64) plain<int> data;
    const nanoseconds end = now() + duration;
    const auto body = [&] {
      // The pause varies, or the threads would fall into step.
      for (auto random = static_cast<std::uint32_t>(this_thread()); now() < end;) {
        mutex.lock();
        work_for(load.inside);
        data.set(0);
        ++acquisitions;
        mutex.unlock();
        random = random * 1664525 + 1013904223;
        work_for(load.outside / 2 + load.outside * (random >> 22) / 1024);
      }
    };
    run_threads(std::vector<callback<void>>(static_cast<std::size_t>(threads), body));
  });
  const auto each = [&](auto count) {
    return static_cast<double>(count) / static_cast<double>(acquisitions);
  };
  std::printf("%-22s %7d  %-8s %10.2f %12.3f %9d %8.1f\n", load.name, threads, name,
              each(total.line_transfers), each(total.futex_calls), total.most_spinners,
              static_cast<double>(acquisitions) * 1e3 / duration);
}

}  // namespace
}  // namespace model

int main() {
  using namespace model;
  std::printf("%-22s %7s  %-8s %10s %12s %9s %8s\n", "ns inside, outside", "threads", "mutex",
              "transfers", "futex calls", "spinners", "rate");
  for (const workload load : {workload{"20, 20", 20, 20}, workload{"200, 2000", 200, 2000}}) {
    for (const int threads : {2, 4, 16, 64, 256}) {
      print_costs<spinpark::mutex>("spinpark", load, threads);
      print_costs<glibc_mutex>("glibc", load, threads);
    }
  }
  std::puts(
      "Cache-line transfers and futex calls are for each acquisition. Spinners are the most\n"
      "threads that were polling the word at once. The rate is acquisitions a microsecond.\n"
      "All of it is simulated.");
}
