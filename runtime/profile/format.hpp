// Version 2 of the profile file: a header, then tables of fixed-size records. Profiled processes
// and their watcher map it and update it in place. docs/profile-format.md gives the rules.
//
// Everything is little-endian, and zero when new. A record is named by its position plus one, so
// that zero means none. Times are nanoseconds; moments are on CLOCK_MONOTONIC.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include <spinpark/version.hpp>

namespace spinpark::detail::profile {

inline constexpr std::array<char, 8> magic{'S', 'P', 'I', 'N', 'P', 'A', 'R', 'K'};
inline constexpr std::uint32_t version = 2;

// The preload with the recorder in it: loaded in place of libspinpark-preload.so, from its folder.
inline constexpr const char* library_name = "libspinpark-profile.so";
inline constexpr const char* path_variable = "SPINPARK_PROFILE";

using record_id = std::uint32_t;

// Text ends at the first NUL or at the end of its field. It may hold any bytes.
template <std::size_t Size>
constexpr std::string_view text_of(const std::array<char, Size>& field) noexcept {
  return {field.begin(), std::find(field.begin(), field.end(), '\0')};
}

// ---- Places: addresses that keep their meaning in any process, and after a dlclose

// A module in bits 48 to 62, over an address as that module's ELF file gives it. With no module
// (generated code), it is the address in the process.
using place = std::uint64_t;

constexpr place make_place(record_id module, std::uint64_t address) noexcept {
  return std::uint64_t{module} << 48 | (address & 0xffff'ffff'ffff);
}
constexpr record_id module_of(place where) noexcept { return (where >> 48) & 0x7fff; }
constexpr std::uint64_t address_of(place where) noexcept { return where & 0xffff'ffff'ffff; }

// ---- Scales: buckets one unit wide at first, then 2^Precision of them to each doubling

template <unsigned UnitBits, unsigned Precision, unsigned RangeBits>
struct scale {
  // NOLINTNEXTLINE(bugprone-dynamic-static-initializers): it is constexpr.
  static constexpr std::size_t size = std::size_t{RangeBits - UnitBits - Precision + 1}
                                      << Precision;

  // The last bucket also takes whatever is out of range.
  static constexpr std::size_t bucket_of(std::uint64_t value) noexcept {
    const std::uint64_t units = value >> UnitBits;
    const auto shift = static_cast<unsigned>(63 - std::countl_zero(units >> Precision | 1));
    return std::min((std::size_t{shift} << Precision) + (units >> shift), size - 1);
  }

  // A bucket ends where the next starts; `bucket` may be `size`.
  static constexpr std::uint64_t start_of(std::size_t bucket) noexcept {
    const std::size_t shift = std::max<std::size_t>(bucket >> Precision, 1) - 1;
    return (bucket - (shift << Precision)) << shift << UnitBits;
  }
};

using wait_scale = scale<3, 3, 42>;        // The length of a wait: 8 ns to 73 minutes.
using lock_time_scale = scale<20, 5, 55>;  // Time since the start: 1 ms to 417 days.
using overall_time_scale = scale<20, 7, 55>;

// ---- Records. Each is valid once `ready` is 1, which is written last.

struct process_record {
  std::uint32_t ready;
  std::int32_t pid;
  std::int32_t parent_pid;
  record_id forked_from;  // Zero for a new program image. An exec gives one pid a second record.
  std::uint64_t start;
  std::uint64_t end;              // Set by exit(), or by a watcher that sees the process gone.
  std::uint64_t pid_namespace;    // The inode of /proc/self/ns/pid, or zero.
  std::array<char, 216> command;  // The arguments, joined by spaces.
};

// One ELF file, shared by every process that loads it.
struct module_record {
  std::uint32_t ready;
  std::uint32_t build_id_size;  // Zero if it has none.
  std::uint64_t load_bias;      // Where it was first seen. Places do not depend on it.
  std::uint64_t end_address;    // Of its last segment, as the ELF file gives it.
  std::array<std::uint8_t, 40> build_id;
  std::array<char, 960> path;  // Absolute, if it has a file.
};

// Return addresses, innermost first: subtract one to find the call. The recorder's own frames are
// left out; those of wrappers in the program (std::mutex, spinpark's headers) are not.
struct stack_record {
  std::uint32_t ready;
  std::uint16_t depth;
  std::uint16_t is_partial;  // There were more callers.
  std::array<place, 63> frames;
};

struct name_record {
  std::uint32_t ready;
  std::array<char, 124> text;
};

enum class lock_kind : std::uint8_t {
  mutex = 1,
  recursive_mutex,
  rwlock,
  spin_lock,
  semaphore,     // Has no holders.
  synchronizer,  // A lock with the user's own rules. Has no holders.
  condition,     // This and the next are waits for an event, not contention.
  gate,          // A latch or a barrier.
  // The rest are only sampled.
  futex,        // Of unknown purpose: a reader judges it by its waiters' stacks.
  file_lock,    // Its address is the descriptor.
  join,         // Its holder is the thread that has yet to end.
  system_call,  // Any other long sleep. It has no lock record, and its address is the activity.
};

constexpr bool is_contention(lock_kind kind) noexcept {
  return kind < lock_kind::condition || kind == lock_kind::file_lock;
}

enum class lock_mode : std::uint8_t {
  exclusive,
  shared,
  upgradable,  // Excludes `exclusive` and itself.
  upgrade,     // Waits only: from `upgradable` to `exclusive`, so for the `shared` holders.
};

// Finished waits. A sampled wait is entered with its weight, so all of these estimate the whole.
struct wait_totals {
  std::uint64_t count;
  std::uint64_t time;
  std::uint64_t longest;
  std::uint64_t parked;  // How many slept. The others only spun.
  std::uint64_t parked_time;
  std::uint64_t timeouts;  // How many ended without the lock or the signal.
  std::uint64_t measured;  // How many were entered one by one: under `count` if sampled.
};

namespace lock_flag {
inline constexpr std::uint8_t linked = 1;     // One of spinpark's types, not a pthread object.
inline constexpr std::uint8_t destroyed = 2;  // Known to have ended its life.
// The table was nearly full, so this stands for many locks first contended at one call site.
inline constexpr std::uint8_t merged = 4;
inline constexpr std::uint8_t sampled =
    8;  // Seen from outside. Its totals include unfinished waits.
// Every sampled wait expected the value 2, as those for most mutexes on a futex do.
inline constexpr std::uint8_t mutex_like = 16;
}  // namespace lock_flag

// One life of one lock in one process, from its first wait.
struct lock_record {
  std::uint32_t ready;
  record_id process;
  std::uint64_t address;
  place global;  // Nonzero if it lies in a module, whose symbols may name it.
  lock_kind kind;
  std::uint8_t flags;
  std::uint16_t reserved;
  record_id name;              // From set_name().
  record_id init_stack;        // Where pthread_*_init was called.
  record_id first_stack;       // The first waiter's.
  record_id timeline;          // Given once `waits.time` reaches a millisecond.
  std::uint32_t threads;       // How many different threads and fibers have waited.
  std::uint32_t most_waiters;  // The most that slept on it at once.
  std::int32_t last_taker;     // Of a private sem_t that started at one: a thread's id, or zero.
  std::array<std::uint32_t, 2> spare;
  wait_totals waits;
  std::uint64_t reserved_total;
  std::array<std::uint64_t, wait_scale::size> histogram;  // Counts of waits.
};

// The waits for one lock from one stack.
struct waiter_record {
  std::uint32_t ready;
  record_id lock;
  record_id stack;
  lock_mode mode;
  std::array<std::uint8_t, 3> reserved;
  wait_totals waits;
  std::array<std::uint64_t, 7> spare;
};

// The waiting that holds from one call site caused. Whatever part of a lock's `waits.time` its
// holder records do not add up to has no known holder.
struct holder_record {
  std::uint32_t ready;
  record_id lock;
  record_id stack;  // Where the lock was taken. At a busy call site, only one or two frames;
  record_id release_stack;  // then this is the whole stack at the release, and otherwise zero.
  lock_mode mode;
  std::array<std::uint8_t, 7> reserved;
  std::uint64_t count;    // Holds that were seen to keep someone waiting: a sample on a busy lock.
  std::uint64_t time;     // Summed over the waiters.
  std::uint64_t longest;  // The most charged at once.
  std::uint64_t held;     // The lengths of those holds, summed.
  std::uint64_t longest_hold;
};

// Time waited during each period since header::start. A wait is spread over those that it spans.
struct timeline_record {
  std::array<std::uint64_t, lock_time_scale::size> time;
};

// ---- The live table: what each thread holds and waits for now

struct live_hold {
  static constexpr unsigned mode_shift = 62;
  static constexpr std::uint64_t watched = std::uint64_t{1} << 61;  // The recorder's own.
  static constexpr place has_callers = std::uint64_t{1} << 63;

  std::uint64_t lock;             // Mode and address. Zero if another thread has released it.
  place site;                     // The return address of the call that took it, and `has_callers`.
  std::array<place, 14> callers;  // Up to the first zero.

  [[nodiscard]] constexpr std::uint64_t address() const noexcept { return lock & (watched - 1); }
  [[nodiscard]] constexpr lock_mode mode() const noexcept {
    return static_cast<lock_mode>(lock >> mode_shift);
  }

  // Where the lock was taken.
  [[nodiscard]] constexpr stack_record stack() const noexcept {
    stack_record taken{1, 1, 1, {site & ~has_callers}};
    if ((site & has_callers) == 0) return taken;
    for (const place caller : callers) {
      if (caller == 0) {
        taken.is_partial = 0;
        break;
      }
      taken.frames[taken.depth++] = caller;
    }
    return taken;
  }
};

namespace wait_flag {
inline constexpr std::uint8_t timed = 1;  // A deadline or a stop request can end it.
// A shared wait that also stands behind the exclusive waiters of its lock.
inline constexpr std::uint8_t behind_writers = 2;
inline constexpr std::uint8_t external = 4;    // Another process may be able to end it.
inline constexpr std::uint8_t owner_gone = 8;  // A sampled wait's `owner` has exited.
}  // namespace wait_flag

struct live_wait {
  std::uint64_t address;
  std::uint64_t start;
  record_id lock;  // Zero if that table is full, and so for `stack`.
  record_id stack;
  lock_kind kind;
  lock_mode mode;
  std::uint8_t flags;
  std::uint8_t reserved;
  std::int32_t owner;  // For a sampled wait, the thread that the lock itself names; or zero.
};

// A thread or a fiber. It stays after the thread exits, for as long as it lists a hold and its
// process lives; then it may be given to another, with a new `serial`.
struct thread_record {
  std::uint32_t ready;  // Anything but 1 while it is free or changing hands.
  record_id process;
  std::int32_t tid;  // Zero for a fiber.
  std::uint32_t serial;
  std::uint64_t fiber;
  // Odd while `wait` is in progress. Advances as each wait begins and ends.
  std::uint64_t sequence;
  live_wait wait;
  std::uint32_t hold_count;      // How many of `holds` are in use, oldest first.
  std::uint32_t holds_missed;    // Held as well, but with no room in `holds`.
  std::uint64_t seen_exited;     // A watcher's: `serial` plus one, if it saw this thread gone.
  std::uint64_t reusable;        // A watcher's, likewise, if nothing here matters any more.
  std::uint64_t thread_pointer;  // The recorder's own.
  std::array<std::uint64_t, 4> spare;
  std::array<live_hold, 31> holds;
};

// ---- What the watcher samples from outside

// A thread as /proc shows it, whether or not its process has the recorder.
struct task_record {
  std::uint32_t ready;
  record_id process;
  std::int32_t tid;
  std::uint32_t sequence;  // As a thread_record's, for waits that the recorder does not see.
  live_wait wait;
  std::uint64_t last_seen;  // In that wait.
  std::array<char, 16> name;
};

// What a thread was doing when it was sampled.
enum class thread_activity : std::uint8_t {
  running,
  runnable,  // It wanted a CPU.
  waiting,   // For a lock or an event.
  sleeping,
  polling,
  in_event_loop,
  in_io,
  in_other_call,
  stopped,
};

// Why a process could not be sampled.
enum class refusal : std::uint8_t {
  none,
  other_user,
  not_dumpable,
  yama_descendants,
  yama_administrator,
  yama_nobody,
  no_capability,
  security_policy,
  no_kernel_support,
  other_architecture,
};

enum class topic : std::uint8_t {
  // About a lock, with the time waited while it was so.
  waiter_name = 1,   // The value is a name,
  holder_name,       // as is this one.
  holder_activity,   // A thread_activity.
  holder_waits_for,  // Another lock.
  // With the time for which it had sleepers: how many, if they were all that had ever waited, or 0.
  crowd,
  // Names by which to match it once its program has been rebuilt.
  saved_name,
  saved_site,
  // About a process.
  unrecorded,
  unsampled,  // A refusal.
};

struct remark_record {
  std::uint32_t ready;
  record_id subject;
  std::uint32_t value;
  topic about;
  std::array<std::uint8_t, 3> reserved;
  std::uint64_t time;
};

// ---- The order of acquisition

struct ordered_lock {
  std::uint64_t address;
  place global;
  std::uint32_t life;  // Tells it from every other lock that its process has had. Under 2^31.
  record_id name;
  record_id init_stack;
  record_id stack;  // Where it was taken.
  lock_mode mode;
  std::array<std::uint8_t, 7> reserved;
};

// A thread that held one lock was ready to wait without limit for another.
struct order_record {
  std::uint32_t ready;
  record_id process;
  ordered_lock held;
  ordered_lock wanted;
  // Its other holds, outermost first, up to a zero: twice the life, plus one if it was shared.
  std::array<std::uint32_t, 31> guards;
  std::int32_t tid;
};

// ---- The header

// In the order in which they lie in the file.
enum class table : std::uint8_t {
  processes,
  modules,
  stacks,
  names,
  locks,
  waiters,
  holders,
  timelines,
  threads,
  tasks,
  remarks,
  orders,
};
inline constexpr std::size_t table_count = 12;

inline constexpr std::array<std::size_t, table_count> record_sizes{
    sizeof(process_record), sizeof(module_record), sizeof(stack_record),  sizeof(name_record),
    sizeof(lock_record),    sizeof(waiter_record), sizeof(holder_record), sizeof(timeline_record),
    sizeof(thread_record),  sizeof(task_record),   sizeof(remark_record), sizeof(order_record)};

using table_sizes = std::array<std::uint32_t, table_count>;

inline constexpr table_sizes default_capacities{16384, 2048, 32768, 4096,  8192,  32768,
                                                32768, 512,  8192,  32768, 65536, 65536};
inline constexpr table_sizes largest_capacities{65536,  32767, 262144, 65536,  65536,  262144,
                                                262144, 8192,  65536,  262144, 262144, 262144};

struct losses {
  std::array<std::uint64_t, table_count> no_room;  // Requests that each table refused.
  std::uint64_t waits;                             // Waits that are in no lock record,
  std::uint64_t wait_time;                         // and their time, conditions apart.
  std::uint64_t merged_locks;                      // Locks that went to a `merged` record.
  std::uint64_t holds;                             // Holds that were in no live table.
  std::uint64_t identities;  // Names, init sites or thread counts that were forgotten.
  std::uint64_t disk_full;   // Requests refused because the file could not grow.
  std::array<std::uint64_t, 6> spare;
};

enum class run_state : std::uint32_t {
  running,
  exited,
  signalled,
  detached,  // The watcher did not start the program, and has left it running,
  vanished,  // or has seen it end.
};

namespace feature {
inline constexpr std::uint32_t sampling = 1;
inline constexpr std::uint32_t lock_order = 2;  // Tells the recorder to fill the table of orders.
inline constexpr std::uint32_t attached = 4;    // No process was given the recorder.
}  // namespace feature

struct header {
  std::array<char, 8> magic;
  std::uint32_t version;
  std::uint32_t header_size;
  std::uint64_t file_size;
  std::uint64_t start;
  std::uint64_t start_realtime;  // The same moment, since 1970.

  // These four and `command` belong to whoever created the file. The recorder ignores them.
  std::uint64_t end;  // The last moment at which the program was seen to run, or zero.
  run_state state;
  std::int32_t status;  // The exit code or the signal.
  std::int32_t pid;

  table_sizes capacity;
  table_sizes used;  // Records handed out. Never read past `capacity`.
  std::uint32_t thread_serial;
  std::uint32_t thread_cursor;  // The recorder's own.
  std::uint32_t features;
  std::uint32_t is_disk_full;      // Set by the watcher, to stop new records.
  std::uint32_t sampler_delay_us;  // The longest that one of the watcher's samples was overdue.
  std::array<std::uint32_t, 20> spare;
  losses lost;
  std::array<char, 3648> command;
  std::array<std::uint64_t, overall_time_scale::size> timeline;  // All contention together.
};

static_assert(sizeof(process_record) == 256 && sizeof(module_record) == 1024 &&
              sizeof(stack_record) == 512 && sizeof(name_record) == 128 &&
              sizeof(lock_record) == 2496 && sizeof(waiter_record) == 128 &&
              sizeof(holder_record) == 64 && sizeof(timeline_record) == 7936 &&
              sizeof(thread_record) == 4096 && sizeof(task_record) == 72 &&
              sizeof(remark_record) == 24 && sizeof(order_record) == 216 &&
              offsetof(header, timeline) == 4096 && sizeof(header) == 33792);

// Tables follow the header and each other with no gaps. `table_count` gives the file's size.
constexpr std::uint64_t table_offset(const table_sizes& capacity, std::size_t position) noexcept {
  std::uint64_t offset = sizeof(header);
  for (std::size_t before = 0; before < position; ++before) {
    offset += std::uint64_t{capacity[before]} * record_sizes[before];
  }
  return offset;
}

constexpr std::uint64_t table_offset(const table_sizes& capacity, table which) noexcept {
  return table_offset(capacity, static_cast<std::size_t>(which));
}

// A new file is this, then a hole up to its `file_size`.
constexpr header initial_header(std::uint64_t start, std::uint64_t start_realtime,
                                const table_sizes& capacity = default_capacities) noexcept {
  header fresh{};
  fresh.magic = magic;
  fresh.version = version;
  fresh.header_size = sizeof(header);
  fresh.file_size = table_offset(capacity, table_count);
  fresh.start = start;
  fresh.start_realtime = start_realtime;
  fresh.capacity = capacity;
  return fresh;
}

// Why a file of `size` bytes that starts with `given` cannot be used, or null. If the file is
// shorter than a header, pad it with zeros.
constexpr const char* find_fault(const header& given, std::uint64_t size) noexcept {
  if (given.magic != magic) return "not a spinpark profile";
  if (given.version > version) return "written by a newer spinpark";
  if (size < sizeof(header)) return "truncated";
  if (given.version == 1) return "made for an older spinpark";
  if (given.version != version || given.header_size != sizeof(header)) return "damaged";
  for (std::size_t which = 0; which < table_count; ++which) {
    if (given.capacity[which] > largest_capacities[which]) return "oversized";
  }
  if (given.file_size != table_offset(given.capacity, table_count)) return "damaged";
  if (size != given.file_size) return size < given.file_size ? "truncated" : "oversized";
  return nullptr;
}

}  // namespace spinpark::detail::profile
