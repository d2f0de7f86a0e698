// What waiting costs in memory, and what the preload itself occupies.
#include <dlfcn.h>
#include <link.h>

#include <chrono>
#include <fstream>
#include <limits>
#include <stdexcept>
#include <thread>

#include "mutex_contestants.hpp"
#include "sample_process.hpp"

namespace bench {
namespace {

// Enough to resolve 16 bytes a thread from sizes that move by whole pages.
constexpr int waiter_count = 256;

struct address_range {
  std::uintptr_t begin = 0;
  std::uintptr_t end = std::numeric_limits<std::uintptr_t>::max();
};

// Sums a field of /proc/self/smaps over the mappings that overlap `range`.
double mapped_kib(const std::string& field, address_range range = {}) {
  std::ifstream smaps("/proc/self/smaps");
  if (!smaps) throw std::runtime_error("cannot read /proc/self/smaps");
  double total = 0;
  bool overlaps = false;
  for (std::string line; std::getline(smaps, line);) {
    const std::size_t separator = line.find_first_of("-:");
    if (separator != std::string::npos && line[separator] == '-') {
      overlaps = std::stoull(line, nullptr, 16) < range.end &&
                 std::stoull(line.substr(separator + 1), nullptr, 16) > range.begin;
    } else if (overlaps && line.starts_with(field)) {
      total += std::stod(line.substr(field.size()));
    }
  }
  return total;
}

// From the program headers, because smaps gives no file name for zero-filled data. Empty if the
// library is not loaded.
address_range library_range(const std::string& path) {
  struct search {
    link_map* library = nullptr;
    address_range range{0, 0};
  } state;
  void* handle = path.empty() ? nullptr : dlopen(path.c_str(), RTLD_LAZY | RTLD_NOLOAD);
  if (handle == nullptr || dlinfo(handle, RTLD_DI_LINKMAP, &state.library) != 0) return state.range;
  dl_iterate_phdr(
      [](dl_phdr_info* object, std::size_t /*size*/, void* context) {
        search& found = *static_cast<search*>(context);
        if (object->dlpi_addr != found.library->l_addr) return 0;
        for (const auto& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
          // Loaded segments are listed in rising order of address.
          if (segment.p_type != PT_LOAD) continue;
          found.range = {object->dlpi_addr, object->dlpi_addr + segment.p_vaddr + segment.p_memsz};
        }
        return 1;
      },
      &state);
  return state.range;
}

// Starts the waiters, lets them block on a held mutex, and then has them contend for it.
sample crowd_one_mutex(const std::function<void()>& lock, const std::function<void()>& unlock) {
  constexpr std::uint64_t turns = 100;
  pthread_barrier_t gate;
  pthread_barrier_init(&gate, nullptr, waiter_count + 1);
  std::atomic<int> steps_reached{0};
  std::uint64_t counter = 0;
  const auto anonymous_bytes_at = [&](int step) {
    // The last sleep outlasts the spinning of the last thread to arrive.
    for (bool arrived = false; !arrived;) {
      arrived = steps_reached == step * waiter_count;
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return mapped_kib("Anonymous:") * 1024;
  };

  lock();
  std::vector<std::thread> waiters(waiter_count);
  const double before = anonymous_bytes_at(0);
  for (std::thread& waiter : waiters) {
    waiter = start_thread([&] {
      ++steps_reached;
      pthread_barrier_wait(&gate);
      ++steps_reached;
      for (std::uint64_t turn = 0; turn < turns; ++turn) {
        lock();
        ++counter;
        unlock();
      }
    });
  }
  const double idle = anonymous_bytes_at(1);
  pthread_barrier_wait(&gate);
  const double waiting = anonymous_bytes_at(2);
  unlock();
  for (std::thread& waiter : waiters) waiter.join();
  pthread_barrier_destroy(&gate);

  check_counter(counter, turns * waiter_count);
  return {{"bytes_per_waiter", (waiting - before) / waiter_count},
          {"bytes_added_by_waiting", (waiting - idle) / waiter_count}};
}

template <class Locks>
sample memory_use(Locks /*locks*/, const sample_settings& settings) {
  typename Locks::mutex mutex;
  sample figures = crowd_one_mutex([&] { mutex.lock(); }, [&] { mutex.unlock(); });
  figures["mutex_bytes"] = sizeof mutex;
  if (const address_range preload = library_range(settings.preload_path); preload.end != 0) {
    figures["preload_resident_kib"] = mapped_kib("Rss:", preload);
  }
  return figures;
}

std::vector<workload> memory_workloads() {
  workload_info info{
      "memory",
      "resident memory with " + std::to_string(waiter_count) + " threads waiting for one lock",
      glibc_name,
      {{"bytes_per_waiter", "per waiter", "B"},
       {"bytes_added_by_waiting", "added by waiting", "B"},
       {"mutex_bytes", "mutex", "B"},
       {"preload_resident_kib", "preload resident", "KiB"}},
      {{.contestant = preload_name,
        .metric = "preload_resident_kib",
        .bound = 255,
        .at_most = true}}};
  return {{std::move(info), mutex_contestants([](auto locks, const sample_settings& settings) {
             return memory_use(locks, settings);
           })}};
}

const family memory_family(90, memory_workloads);

}  // namespace
}  // namespace bench
