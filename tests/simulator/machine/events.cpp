// Threads as coroutines, in a heap by the time of their next step.
#include <sys/mman.h>
#include <algorithm>
#include <array>
#include <deque>
#include <new>

#include <boost/context/detail/fcontext.hpp>

#include "world.hpp"

namespace simulator {
namespace {

namespace context = boost::context::detail;

struct event {
  double time;
  thread* owner;
};

std::array<event, most_threads + 2> events;
int event_count = 0;
thread observer;
std::uint64_t random_state = 0;

event& event_at(int place) { return events[static_cast<std::size_t>(place)]; }

void put(int place, event moved) {
  event_at(place) = moved;
  moved.owner->place_in_events = place;
}

void sift_up(int place, event moved) {
  for (; place > 0 && moved.time < event_at((place - 1) / 2).time; place = (place - 1) / 2) {
    put(place, event_at((place - 1) / 2));
  }
  put(place, moved);
}

void sift_down(int place, event moved) {
  event_at(event_count).time = never;
  for (int child = 2 * place + 1; child < event_count; child = 2 * place + 1) {
    child += int{event_at(child + 1).time < event_at(child).time};
    if (moved.time < event_at(child).time) break;
    put(place, event_at(child));
    place = child;
  }
  put(place, moved);
}

void note_next_event() { the_world.next_event = event_count > 0 ? events[0].time : never; }

void save_registers(context::transfer_t left) {
  static_cast<thread*>(left.data)->registers = left.fctx;
}

void (*thread_entry)() = nullptr;

void enter(context::transfer_t left) {
  save_registers(left);
  thread_entry();
}

}  // namespace

thread& create_thread(void (*entry)()) {
  constexpr std::size_t stack_size = std::size_t{64} << 10;
  static std::deque<thread> threads;
  void* stack =
      mmap(nullptr, stack_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (stack == MAP_FAILED) throw std::bad_alloc();
  // Stacks that all began at one offset would compete for a few sets of the host's cache.
  const std::size_t size = stack_size - threads.size() * 320 % 4096;
  thread_entry = entry;
  return threads.emplace_back(
      thread{.registers = context::make_fcontext(static_cast<char*>(stack) + size, size, enter),
             .number = static_cast<int>(threads.size())});
}

void schedule(thread& other, double time) {
  if (other.place_in_events >= 0 && other.time <= time) return;
  other.time = time;
  sift_up(other.place_in_events >= 0 ? other.place_in_events : event_count++, {time, &other});
  note_next_event();
}

void cancel_step(thread& other) {
  if (other.place_in_events < 0) return;
  sift_up(other.place_in_events, {-never, &other});
  if (--event_count > 0) sift_down(0, events[static_cast<std::size_t>(event_count)]);
  other.place_in_events = -1;
  note_next_event();
}

void wait_until(double time) {
  thread& own = the_world.running != nullptr ? self() : observer;
  own.time = time;
  if (time <= the_world.next_event) return;
  thread& next = *events[0].owner;
  if (time != never) {
    sift_down(0, {time, &own});
  } else if (--event_count > 0) {
    sift_down(0, event_at(event_count));
  }
  next.place_in_events = -1;
  note_next_event();
  ++the_world.counts.steps;
  the_world.running = &next != &observer ? &next : nullptr;
  save_registers(context::jump_fcontext(next.registers, &own));
}

bool run_until(double time) {
  wait_until(time);
  return event_count > 0;
}

double elapsed() { return the_world.running != nullptr ? self().time : observer.time; }

void seed_random_numbers(unsigned seed) { random_state = seed * 0x9e3779b97f4a7c15; }

double random_fraction() {
  random_state = random_state * 6364136223846793005 + 1442695040888963407;
  return static_cast<double>(static_cast<std::int64_t>(random_state >> 11)) * 0x1p-53;
}

}  // namespace simulator
