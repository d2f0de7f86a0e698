// How a lock finds the process's fiber scheduler.
//
// No symbol can do that: a version script, -Bsymbolic or RTLD_LOCAL would give a library a copy of
// its own. So each module has a hook, and an ELF note that says where. The scheduler sets its own
// hook and then that of every module that is loaded. A later module copies any other's as it
// starts.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/linkage.hpp>

#define SPINPARK_DETAIL_QUOTE(text) #text
#define SPINPARK_DETAIL_TEXT_OF(macro) SPINPARK_DETAIL_QUOTE(macro)
#define SPINPARK_DETAIL_HOOK_NAME "spinpark_" SPINPARK_DETAIL_TEXT_OF(SPINPARK_ABI) "_fiber_hook"

namespace spinpark::inline SPINPARK_ABI::detail {

// What a fiber scheduler provides: a futex for its fibers. Release 0.1 has the same layout.
struct fiber_runtime {
  // The running fiber, or null on a plain thread.
  void* (*current)() noexcept;
  // As futex_wait(), for the running fiber. `read(word)` gives the value to compare.
  sleep_end (*park)(const void* word, std::uint32_t (*read)(const void*), std::uint32_t expected,
                    deadline until) noexcept;
  // As futex_wake(), from any thread or fiber.
  int (*unpark)(const void* word, int count) noexcept;
};

using fiber_hook = std::atomic<const fiber_runtime*>;

#if defined(SPINPARK_DETAIL_PRELOAD)

// A pthread lock belongs to its thread, whichever fiber took it.
inline const fiber_runtime* own_fiber_runtime() noexcept { return nullptr; }
inline const fiber_runtime* older_fiber_runtime() noexcept { return nullptr; }

#else

[[gnu::visibility("hidden")]] extern fiber_hook module_fiber_hook asm(SPINPARK_DETAIL_HOOK_NAME);

// Release 0.1 has one hook for the process, which is there only if some module is of that release.
[[gnu::weak,
  gnu::visibility("default")]] extern fiber_hook older_fiber_hook asm("spinpark_fiber_runtime_v1");

// Acquire: each pairs with a scheduler's store of its table.
inline const fiber_runtime* own_fiber_runtime() noexcept {
  return module_fiber_hook.load(std::memory_order_acquire);
}

inline const fiber_runtime* older_fiber_runtime() noexcept {
  return &older_fiber_hook != nullptr ? older_fiber_hook.load(std::memory_order_acquire) : nullptr;
}

#if defined(SPINPARK_DETAIL_DEFINES)

[[gnu::used]] inline constinit fiber_hook module_fiber_hook{nullptr};

// ELF's own structures. <link.h> would bring hundreds of macros into the user's files.
struct elf_segment {
  static constexpr std::uint32_t holds_notes = 4;

  std::uint32_t type, flags;
  std::uint64_t offset, address, physical_address, file_size, size, alignment;
};

struct elf_module {
  std::uintptr_t base;
  const char* name;
  const elf_segment* segments;
  std::uint16_t segment_count;
};

struct elf_note {
  std::uint32_t name_size, data_size, type;
};

// No module is unloaded during a visit.
[[gnu::visibility("default")]] int for_each_module(int (*visit)(elf_module*, std::size_t, void*),
                                                   void* context) asm("dl_iterate_phdr");

// The note has the hook's name, and the hook's distance from the note's data.
inline fiber_hook* hook_in(std::uintptr_t notes, const elf_segment& segment) noexcept {
  const std::uintptr_t slack = segment.alignment == 8 ? 7 : 3;
  for (std::uintptr_t at = 0; at + sizeof(elf_note) <= segment.size;) {
    const auto& note = *reinterpret_cast<const elf_note*>(notes + at);
    const std::uintptr_t data = (at + sizeof note + note.name_size + slack) & ~slack;
    at = (data + note.data_size + slack) & ~slack;
    if (at <= segment.size && note.name_size == sizeof SPINPARK_DETAIL_HOOK_NAME &&
        __builtin_memcmp(&note + 1, SPINPARK_DETAIL_HOOK_NAME, note.name_size) == 0) {
      std::uintptr_t distance = 0;
      __builtin_memcpy(&distance, reinterpret_cast<const void*>(notes + data), sizeof distance);
      return reinterpret_cast<fiber_hook*>(notes + data + distance);
    }
  }
  return nullptr;
}

// Gives this module the scheduler that another has, and the others the one that this has.
// Not inlined, so that the linker keeps one note with the one copy.
[[gnu::visibility("hidden"), gnu::noinline]] inline bool share_fiber_runtime() noexcept {
  // clang-format off
  asm volatile(".pushsection .note.spinpark,\"a?\",\"note\"\n"
               ".balign 4\n"
               ".long 992f - 991f, 8, 1\n"
               "991: .asciz \"" SPINPARK_DETAIL_HOOK_NAME "\"\n"
               "992: .balign 4\n"
               ".quad " SPINPARK_DETAIL_HOOK_NAME " - .\n"
               ".popsection");
  // clang-format on
  const auto visit = [](elf_module* module, std::size_t /*size*/, void* /*context*/) {
    for (std::size_t index = 0; index < module->segment_count; ++index) {
      const elf_segment& segment = module->segments[index];
      if (segment.type != elf_segment::holds_notes) continue;
      fiber_hook* other = hook_in(module->base + segment.address, segment);
      if (other == nullptr) continue;
      if (const fiber_runtime* own = module_fiber_hook.load()) {
        other->store(own);
      } else if (const fiber_runtime* found = other->load()) {
        module_fiber_hook.store(found);
      }
    }
    return 0;
  };
  return for_each_module(visit, nullptr) == 0;
}

[[gnu::visibility("hidden")]] inline bool knows_of_fibers = false;

// Before the module's own constructors, which may wake a fiber. Each file has a copy.
[[gnu::constructor(101)]] static void find_fibers_first() noexcept {
  if (!knows_of_fibers) knows_of_fibers = share_fiber_runtime();
}

#endif
#endif

}  // namespace spinpark::inline SPINPARK_ABI::detail
