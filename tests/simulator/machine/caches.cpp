// Cache lines: which cores have a copy, and the queue of those that want one.
//
// A line serves one request at a time. Requests are served in order, except that a domain asks
// once for all its cores, and a core for both its hardware threads.
#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdio>
#include <cstdlib>

#include "world.hpp"

namespace simulator {

struct line {
  std::uintptr_t address = 0;  // In lines.
  bool is_owned = false;       // By its one holder, which may write.
  bool may_extend_tenure = false;
  core_set holders = 0;
  const processor* writer = nullptr;  // Until its sibling has paid for seeing the write.

  thread* served = nullptr;
  double leaves_at = 0;  // When the holders lose it to `served`.
  const processor* receiver = nullptr;
  double received_at = 0;
  double kept_until = 0;  // By the receiver, whoever else is waiting.

  thread* first_request = nullptr;
  thread* last_request = nullptr;
  std::array<thread*, most_domains> last_of_domain{};  // Null once the domain's turn has begun.
};

namespace {

constexpr double cached_access = 0.3;
// A core that receives a line keeps it for a few instructions, and for one atomic among them.
constexpr double tenure = 3;
// A thread may run this far ahead of the others, which saves most switches. No other core could
// take a line from it so soon.
constexpr double lookahead = 12;
// How many independent misses a core has in flight.
constexpr double parallel_misses = 6;

constexpr std::size_t most_lines = 1 << 15;
std::array<line, most_lines> lines;
std::array<line*, 2 * most_lines> line_index;
std::size_t line_count = 0;

core_set skipping_cores = 0;  // May include some that no longer are.
core_set disturbed_cores = 0;

line& line_at(const void* pointer) {
  const std::uintptr_t address = reinterpret_cast<std::uintptr_t>(pointer) / 64;
  for (std::size_t slot = address * 0x9e3779b97f4a7c15 >> 48;; ++slot) {
    line*& found = line_index[slot % line_index.size()];
    if (found == nullptr) [[unlikely]] {
      if (line_count == most_lines) {
        std::fputs("the simulation touches too many cache lines\n", stderr);
        std::abort();
      }
      found = &lines[line_count++];
      found->address = address;
    }
    if (found->address == address) return *found;
  }
}

bool has_copy(const line& wanted, const processor& cpu, bool to_own) {
  return (wanted.holders & cpu.own_core) != 0 && (!to_own || wanted.is_owned);
}

bool is_hit(const line& wanted, const thread& own, bool to_own) {
  if (!has_copy(wanted, *own.cpu, to_own)) return false;
  return wanted.served == nullptr || !(to_own || wanted.served->wants_to_own) ||
         own.time < wanted.leaves_at ||
         (wanted.receiver == own.cpu && own.time < wanted.kept_until);
}

// A reader is served by the nearest copy. A writer has to hear from the furthest.
double time_to_fetch(const line& wanted, const processor& cpu, bool to_own) {
  core_set from = wanted.holders;
  if (!to_own && (from & cpu.own_socket) != 0) from &= cpu.own_socket;
  if (!to_own && (from & cpu.own_domain) != 0) from &= cpu.own_domain;
  return transfer_time(cpu, from) * (0.85 + 0.3 * random_fraction());
}

thread*& last_of_domain(line& wanted, const thread& member) {
  return wanted.last_of_domain[static_cast<std::size_t>(member.cpu->domain)];
}

void enqueue_request(line& wanted, thread& own) {
  thread*& neighbour = last_of_domain(wanted, own);
  thread* ahead = neighbour != nullptr ? neighbour : wanted.last_request;
  thread* sibling = own.cpu->sibling != nullptr ? own.cpu->sibling->current : nullptr;
  const bool joins_sibling = sibling != nullptr && sibling->wanted == &wanted;
  if (joins_sibling) ahead = sibling;
  own.wanted = &wanted;
  own.opens_domain_turn = !joins_sibling && neighbour == nullptr;
  own.next_request =
      std::exchange(ahead != nullptr ? ahead->next_request : wanted.first_request, &own);
  if (own.next_request == nullptr) wanted.last_request = &own;
  if (!joins_sibling || neighbour == sibling) neighbour = &own;
}

// Either of a core's two threads may be the first to use the line.
void shuffle_first_siblings(line& wanted) {
  thread* first = wanted.first_request;
  thread* second = first->next_request;
  if (second == nullptr || second->cpu != first->cpu->sibling || random_fraction() < 0.5) return;
  wanted.first_request = second;
  first->next_request = std::exchange(second->next_request, first);
  std::swap(first->opens_domain_turn, second->opens_domain_turn);
  for (thread** last : {&wanted.last_request, &last_of_domain(wanted, *first)}) {
    if (*last == second) *last = first;
  }
}

// Returns when the line will arrive.
double serve_next_request(line& wanted, double time) {
  const hardware& machine = the_world.machine;
  shuffle_first_siblings(wanted);
  thread& next = *(wanted.served = wanted.first_request);
  wanted.first_request = next.next_request;
  if (wanted.first_request == nullptr) wanted.last_request = nullptr;
  next.wanted = nullptr;
  if (next.opens_domain_turn) last_of_domain(wanted, next) = nullptr;

  if (has_copy(wanted, *next.cpu, next.wants_to_own)) {
    wanted.leaves_at = time;
    return time + (next.wants_to_own ? machine.atomic : 0);
  }
  ++the_world.counts.transfers;
  const double latency = time_to_fetch(wanted, *next.cpu, next.wants_to_own);
  const bool changes_owner = next.wants_to_own || wanted.is_owned;
  const double occupancy =
      latency * (changes_owner ? machine.owner_occupancy : machine.reader_occupancy);
  const double arrival = std::max({next.requested_at + latency, wanted.received_at + occupancy,
                                   time + latency / parallel_misses});
  wanted.leaves_at = arrival - occupancy;
  return arrival;
}

// Has the spinners on `cores` look again, at what would have been their next poll.
void end_skipping(const line& changed, core_set cores, double time) {
  const auto per_core = static_cast<std::size_t>(the_world.machine.cpus_per_core);
  for (; cores != 0; cores &= cores - 1) {
    const auto low = static_cast<std::uint64_t>(cores);
    const int core = low != 0 ? std::countr_zero(low)
                              : 64 + std::countr_zero(static_cast<std::uint64_t>(cores >> 64));
    bool is_skipping = false;
    for (std::size_t index = 0; index < per_core; ++index) {
      thread* spinner = the_world.cpus[static_cast<std::size_t>(core) * per_core + index].current;
      if (spinner == nullptr || spinner->poll_period == 0) continue;
      if (spinner->watched != nullptr && spinner->watched != &changed) {
        is_skipping = true;
        continue;
      }
      const double polls = std::ceil((time - spinner->last_poll) / spinner->poll_period);
      schedule(*spinner, spinner->last_poll + std::max(polls, 1.0) * spinner->poll_period);
    }
    if (!is_skipping) skipping_cores &= ~(core_set{1} << core);
  }
}

[[gnu::noinline]] void fetch(line& wanted, thread& own, use how) {
  const double start = own.time;
  // The processor reads ahead through an array.
  const bool is_scan = how == use::read && wanted.address == own.last_line_read + 1;
  own.requested_at = is_scan ? -never : start - (how == use::modify ? 0 : own.head_start);
  own.wants_to_own = how != use::read;
  own.polls = 0;
  enqueue_request(wanted, own);
  wait_until(wanted.served == nullptr ? serve_next_request(wanted, start) : never);

  if (own.wants_to_own) {
    const core_set losers = wanted.holders & ~own.cpu->own_core;
    disturbed_cores |= losers;
    if ((losers & skipping_cores) != 0) end_skipping(wanted, losers & skipping_cores, own.time);
    wanted.holders = 0;
  }
  wanted.holders |= own.cpu->own_core;
  wanted.is_owned = wanted.holders == own.cpu->own_core;
  wanted.writer = nullptr;
  wanted.receiver = own.cpu;
  wanted.received_at = own.time;
  wanted.kept_until = own.time + tenure;
  wanted.may_extend_tenure = true;
  wanted.served = nullptr;
  if (wanted.first_request != nullptr) {
    const double arrival = serve_next_request(wanted, own.time);
    schedule(*wanted.served, arrival);
  }
  own.head_start = how == use::write ? own.head_start + own.time - start : 0;
}

void skip_polls(thread& own, const line* watched, double period, double until) {
  own.last_poll = own.time;
  own.poll_period = period;
  own.watched = watched;
  skipping_cores |= own.cpu->own_core;
  pass_time_until(until);
  own.poll_period = 0;
}

// A loop that keeps finding the same values skips whole turns, until its core loses a line. Its
// deadline is unknown, so it skips only a small part of the time that it has spun. One that reads
// no clock may be counting its turns, and is left alone for longer.
[[gnu::noinline]] void note_poll(thread& own) {
  constexpr double part_skipped = 1.0 / 8;
  constexpr int longest_counted_loop = 1024;
  own.has_paused = false;
  if ((disturbed_cores & own.cpu->own_core) != 0) own.polls = 0;
  disturbed_cores &= ~own.cpu->own_core;
  if (own.polls++ == 0) own.first_poll = own.time;
  const double period = own.time - own.last_poll;
  const bool may_skip =
      std::exchange(own.has_read_clock, false) || own.polls > longest_counted_loop;
  const double turns = std::floor((own.time - own.first_poll) * part_skipped / period);
  if (may_skip && turns >= 1) skip_polls(own, nullptr, period, own.time + turns * period);
  own.last_poll = own.time;
}

}  // namespace

double transfer_time(const processor& to, core_set from) {
  const hardware& machine = the_world.machine;
  if ((from & ~to.own_socket) != 0) return machine.socket_transfer;
  return (from & ~to.own_domain) != 0 ? machine.domain_transfer : machine.near_transfer;
}

std::size_t line_number(const void* address) {
  return static_cast<std::size_t>(&line_at(address) - lines.data());
}

void access(const void* address, use how) {
  if (the_world.running == nullptr) return;
  thread& own = self();
  if (own.has_paused && how == use::read) note_poll(own);
  if (own.time > the_world.next_event + lookahead) wait_until(own.time);
  if (is_due_for_preemption(own)) preempt();

  line& wanted = line_at(address);
  if (!is_hit(wanted, own, how != use::read)) {
    fetch(wanted, own, how);
  } else if (wanted.writer != nullptr && wanted.writer == own.cpu->sibling) {
    own.time += the_world.machine.sibling_transfer;
    wanted.writer = nullptr;
  }
  own.time += cached_access;
  if (how == use::read) {
    own.last_line_read = wanted.address;
    return;
  }
  own.polls = 0;
  own.last_line_read = 0;
  wanted.writer = own.cpu;
  if ((skipping_cores & own.cpu->own_core) != 0) end_skipping(wanted, own.cpu->own_core, own.time);
  if (how == use::modify) {
    own.head_start = 0;
    own.time += the_world.machine.atomic;
    if (std::exchange(wanted.may_extend_tenure, false))
      wanted.kept_until += the_world.machine.atomic;
  }
}

void await_change(const void* address) {
  self().head_start = 0;
  skip_polls(self(), &line_at(address), the_world.machine.pause + cached_access, never);
}

}  // namespace simulator
