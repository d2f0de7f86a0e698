// CPUs and their time: a small likeness of Linux's fair scheduler.
#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "world.hpp"

namespace simulator {
namespace {

std::function<void()> thread_body;
int queued_threads = 0;

// How many of a domain's CPUs have been busy lately. Linux's memory is longer, as are its runs.
class utilization {
 public:
  void add_busy(int change, double time) {
    constexpr double memory = 2e6;
    mean_ += (busy_ - mean_) * std::clamp((time - updated_at_) / memory, 0.0, 1.0);
    updated_at_ = std::max(updated_at_, time);
    busy_ += change;
    if (time == 0) mean_ = busy_;
  }

  // A wake searches less of a busier domain, and none of one that is 85% busy.
  int cpus_to_search(int cpus, double time) {
    add_busy(0, time);
    const double fullness = mean_ / (0.85 * cpus);
    return static_cast<int>(cpus * (1 - fullness * fullness));
  }

 private:
  int busy_ = 0;
  double mean_ = 0;
  double updated_at_ = 0;
};

utilization& utilization_around(const processor& cpu) {
  static std::array<utilization, most_domains> domains;
  return domains[static_cast<std::size_t>(cpu.domain)];
}

core_set cores_around(int core, int group_size) {
  return ((core_set{1} << group_size) - 1) << (core / group_size * group_size);
}

void charge(processor& cpu, double time) {
  if (time <= cpu.since) return;
  cpu.current->ran_until = time;
  cpu.current->virtual_time += time - cpu.since;
  the_world.counts.cpu_time += time - std::exchange(cpu.since, time);
}

double mean_virtual_time(const processor& cpu) {
  double sum = cpu.current->virtual_time;
  for (const thread* waiting : cpu.queue) sum += waiting->virtual_time;
  return sum / static_cast<double>(cpu.queue.size() + 1);
}

auto most_deserving(processor& cpu) {
  return std::ranges::min_element(cpu.queue, {}, &thread::virtual_time);
}

thread& dequeue(processor& cpu) {
  const auto place = most_deserving(cpu);
  thread& next = **place;
  cpu.queue.erase(place);
  --queued_threads;
  return next;
}

// The end of a slice is noticed at a tick.
double tick_after(double time) { return std::ceil(time / tick) * tick; }

// A slice that has not ended goes on.
void begin_slice(processor& cpu, double time) {
  if (time >= cpu.slice_end) cpu.slice_end = time + the_world.machine.time_slice;
  cpu.current->preempt_at = cpu.queue.empty() ? never : tick_after(cpu.slice_end);
}

// The CPU is busy from `busy_from`, and the thread runs from `time`.
void dispatch(processor& cpu, thread& next, double busy_from, double time) {
  if (cpu.current == nullptr) utilization_around(cpu).add_busy(1, elapsed());
  cpu.current = &next;
  cpu.since = busy_from;
  next.cpu = &cpu;
  next.head_start = 0;
  next.polls = 0;
  cpu.slice_end = 0;
  begin_slice(cpu, time);
  if (&next == the_world.running) {
    wait_until(time);
  } else {
    schedule(next, time);
  }
}

void enqueue(processor& cpu, thread& waiting) {
  waiting.cpu = &cpu;
  cpu.queue.push_back(&waiting);
  ++queued_threads;
}

void preempt_by(thread& current, double time) {
  current.preempt_at = std::min(current.preempt_at, time);
  if (current.is_interruptible && !current.is_in_kernel) schedule(current, time);
}

bool is_idle(const processor& cpu) { return cpu.current == nullptr; }

bool is_idle_core(const processor& cpu) {
  return is_idle(cpu) && (cpu.sibling == nullptr || is_idle(*cpu.sibling));
}

// Searches `steps` of the `count` CPUs around `near`, for a wholly idle core if there is one.
processor* find_idle_cpu(const processor& near, int count, int steps) {
  processor* found = nullptr;
  const int first = near.number / count * count;
  for (int step = 0, number = near.number + 1; step < steps; ++step, ++number) {
    if (number == first + count) number = first;
    processor& cpu = the_world.cpus[static_cast<std::size_t>(number)];
    if (is_idle_core(cpu)) return &cpu;
    if (found == nullptr && is_idle(cpu)) found = &cpu;
  }
  return found;
}

// A wake looks no further than the domains of the sleeper and the waker.
processor& choose_cpu(const thread& sleeper, processor& waker) {
  processor& last = *sleeper.cpu;
  if (sleeper.is_pinned || is_idle(last)) return last;
  const int size = the_world.machine.cpus() / the_world.machine.domains();
  const auto search_around = [&](const processor& near) {
    return find_idle_cpu(near, size, utilization_around(near).cpus_to_search(size, elapsed()));
  };
  if (processor* idle = search_around(last)) return *idle;
  if (processor* idle = waker.domain != last.domain ? search_around(waker) : nullptr) return *idle;
  return waker.queue.size() < last.queue.size() ? waker : last;
}

// For a CPU that is about to idle: the longest queue among the nearest that have one. A thread
// that ran a moment ago is left with its cache.
processor* find_cpu_to_relieve(const processor& idle) {
  constexpr double cache_lifetime = 500'000;
  if (queued_threads == 0) return nullptr;
  const auto rank = [&](const processor& cpu) {
    return std::pair(-transfer_time(idle, cpu.own_core), cpu.queue.size());
  };
  processor* found = nullptr;
  for (processor& cpu : the_world.cpus) {
    if (cpu.queue.empty() || cpu.queue.front()->is_pinned) continue;
    if (self().time - (*most_deserving(cpu))->ran_until < cache_lifetime) continue;
    if (found == nullptr || rank(cpu) > rank(*found)) found = &cpu;
  }
  return found;
}

// The running thread gives its CPU to the next in the queue, and waits to run again.
void switch_to_next() {
  thread& own = self();
  processor& cpu = *own.cpu;
  thread& next = dequeue(cpu);
  enqueue(cpu, own);
  dispatch(cpu, next, own.time, own.time + the_world.machine.context_switch);
  wait_until(never);
}

void run_thread() {
  thread_body();
  wait_until(self().time);
  sleep_until(never);
}

// Sockets first, then domains, then cores, and hardware threads last.
processor& spread(int index) {
  const hardware& machine = the_world.machine;
  const int domain = index % machine.sockets * machine.domains_per_socket +
                     index / machine.sockets % machine.domains_per_socket;
  const int core =
      domain * machine.cores_per_domain + index / machine.domains() % machine.cores_per_domain;
  const int number = core * machine.cpus_per_core + index / machine.cores() % machine.cpus_per_core;
  return the_world.cpus[static_cast<std::size_t>(number)];
}

}  // namespace

void boot(const hardware& machine, unsigned seed) {
  the_world.machine = machine;
  seed_random_numbers(seed);
  std::vector<processor>& cpus = the_world.cpus;
  cpus.resize(static_cast<std::size_t>(machine.cpus()));
  for (std::size_t index = 0; index < cpus.size(); ++index) {
    const int number = static_cast<int>(index);
    const int core = number / machine.cpus_per_core;
    cpus[index] = {.number = number,
                   .domain = core / machine.cores_per_domain,
                   .own_core = cores_around(core, 1),
                   .own_domain = cores_around(core, machine.cores_per_domain),
                   .own_socket = cores_around(core, machine.cores() / machine.sockets),
                   .sibling = machine.cpus_per_core == 2 ? &cpus[index ^ 1] : nullptr};
  }
}

void start_threads(int count, placement where, std::function<void()> body) {
  const double start_spread = 200.0 * std::min(count, the_world.machine.cpus());
  thread_body = std::move(body);
  // Shuffled, so that a thread's number says nothing of where it runs.
  std::vector<int> order(static_cast<std::size_t>(count));
  std::iota(order.begin(), order.end(), 0);
  for (std::size_t index = 1; index < order.size(); ++index) {
    const double other = random_fraction() * static_cast<double>(index + 1);
    std::swap(order[index], order[static_cast<std::size_t>(other)]);
  }
  for (const int index : order) {
    thread& made = create_thread(run_thread);
    made.is_pinned = where == placement::pinned;
    processor& cpu = made.is_pinned
                         ? the_world.cpus[static_cast<std::size_t>(index) % the_world.cpus.size()]
                         : spread(index);
    if (is_idle(cpu)) {
      dispatch(cpu, made, 0, start_spread * random_fraction());
    } else {
      enqueue(cpu, made);
      preempt_by(*cpu.current, the_world.machine.time_slice * random_fraction() + start_spread);
    }
  }
}

totals totals_so_far() {
  for (processor& cpu : the_world.cpus) {
    if (!is_idle(cpu)) charge(cpu, elapsed());
  }
  return the_world.counts;
}

void preempt() {
  thread& own = self();
  processor& cpu = *own.cpu;
  wait_until(own.time);
  charge(cpu, own.time);
  // The periodic balance, which reaches every domain.
  while (!cpu.queue.empty() && !own.is_pinned && own.time >= cpu.slice_end) {
    processor* idle = find_idle_cpu(cpu, the_world.machine.cpus(), the_world.machine.cpus());
    if (idle == nullptr) break;
    const double start = own.time + the_world.machine.wake_latency;
    dispatch(*idle, dequeue(cpu), start, start);
  }
  if (cpu.queue.empty() || (*most_deserving(cpu))->virtual_time > own.virtual_time) {
    begin_slice(cpu, own.time);
  } else {
    switch_to_next();
  }
}

void pass_time_until(double time) {
  thread& own = self();
  own.is_interruptible = true;
  wait_until(own.is_in_kernel ? time : std::min(time, std::max(own.time, own.preempt_at)));
  own.is_interruptible = false;
}

void sleep_until(double time) {
  const hardware& machine = the_world.machine;
  thread& own = self();
  processor& cpu = *own.cpu;
  charge(cpu, own.time);
  own.lag = std::clamp(mean_virtual_time(cpu) - own.virtual_time, -machine.time_slice,
                       machine.time_slice);
  own.is_asleep = true;
  if (processor* source = cpu.queue.empty() ? find_cpu_to_relieve(cpu) : &cpu) {
    dispatch(cpu, dequeue(*source), own.time, own.time + machine.context_switch);
  } else {
    cpu.current = nullptr;
    utilization_around(cpu).add_busy(-1, own.time);
    the_world.counts.cpu_time += machine.context_switch;
  }
  wait_until(time);
}

void make_runnable(thread& sleeper) {
  const hardware& machine = the_world.machine;
  const double time = self().time;
  sleeper.is_asleep = false;
  cancel_step(sleeper);
  processor& cpu = choose_cpu(sleeper, *self().cpu);
  if (is_idle(cpu)) {
    const double start = time + machine.wake_latency;
    dispatch(cpu, sleeper, start, start + machine.context_switch);
    return;
  }
  charge(cpu, time);
  sleeper.virtual_time = mean_virtual_time(cpu) - sleeper.lag;
  enqueue(cpu, sleeper);
  // preempt() then lets the current thread run on if that has had less time.
  const bool preempts = *most_deserving(cpu) == &sleeper;
  preempt_by(*cpu.current,
             std::max(cpu.since, preempts ? time : tick_after(std::max(time, cpu.slice_end))));
  if (&sleeper == the_world.running) wait_until(never);
}

void work(double span) {
  constexpr double longest_without_preemption = 2000;
  thread& own = self();
  own.polls = 0;
  own.last_line_read = 0;
  const processor* sibling = own.cpu->sibling;
  if (sibling != nullptr && sibling->works_until > own.time) {
    span *= the_world.machine.sibling_slowdown;
  }
  const double overlap = std::min(span, own.head_start);
  own.head_start -= overlap;
  span -= overlap;
  while (span > longest_without_preemption) {
    const double end = own.cpu->works_until = own.time + span;
    pass_time_until(end);
    span = end - own.time;
    if (is_due_for_preemption(own)) preempt();
  }
  own.cpu->works_until = own.time += span;
}

void pause() {
  self().time += the_world.machine.pause;
  self().has_paused = true;
  self().head_start = 0;
}

double read_clock() {
  if (the_world.running == nullptr) return elapsed();
  self().has_read_clock = true;
  return self().time += the_world.machine.clock_read;
}

void empty_system_call() {
  if (the_world.running == nullptr) return;
  self().time += the_world.machine.system_call;
  self().head_start = 0;
}

void yield() {
  empty_system_call();
  thread& own = self();
  own.time += kernel_chore;
  own.has_paused = true;
  if (own.cpu->queue.empty()) return;
  wait_until(own.time);
  charge(*own.cpu, own.time);
  if (!own.cpu->queue.empty()) switch_to_next();
}

int this_thread() { return the_world.running != nullptr ? self().number : most_threads; }
int this_domain() { return self().cpu->domain; }
int domains() { return the_world.machine.domains(); }

}  // namespace simulator
