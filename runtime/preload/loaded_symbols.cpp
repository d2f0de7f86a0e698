#include "loaded_symbols.hpp"

#include <dlfcn.h>
#include <algorithm>
#include <array>
#include <atomic>

#include <spinpark/detail/system_files.hpp>

#include "instrumented.hpp"
#include "loaded_object.hpp"

// Hidden, unlike <link.h>'s declaration, so that its address needs no relocation.
extern "C" [[gnu::visibility("hidden")]] Elf64_Dyn own_dynamic_section[] asm("_DYNAMIC");

namespace spinpark::detail {
namespace {

constinit const void* const volatile points_at_itself = const_cast<void**>(&points_at_itself);

// The start of the loader's list, found with no help from libc.
link_map* first_map_from_kernel() noexcept {
  std::array<Elf64_auxv_t, 64> facts{};
  read_start({"/proc/self/auxv"}, {reinterpret_cast<char*>(facts.data()), sizeof facts});
  std::uintptr_t loader = 0;
  for (const Elf64_auxv_t& fact : facts) {
    // A loader that was run as a program has no AT_BASE, which comes second.
    if (fact.a_type == AT_PHDR) loader = fact.a_un.a_val - sizeof(Elf64_Ehdr);
    if (fact.a_type == AT_BASE && fact.a_un.a_val != 0) loader = fact.a_un.a_val;
  }
  if (loader == 0) return nullptr;
  const auto& header = *reinterpret_cast<const Elf64_Ehdr*>(loader);
  const auto* segment = reinterpret_cast<const Elf64_Phdr*>(loader + header.e_phoff);
  while (segment->p_type != PT_DYNAMIC) ++segment;
  link_map map{};
  map.l_addr = loader;
  map.l_ld = reinterpret_cast<Elf64_Dyn*>(loader + segment->p_vaddr);
  const loaded_object object(map);
  return static_cast<const r_debug*>(object.address_of(object.find("_r_debug")))->r_map;
}

link_map* find_own_map() noexcept {
  link_map* map = nullptr;
  if (is_relocated()) {
    Dl_info unused;
    dladdr1(own_dynamic_section, &unused, reinterpret_cast<void**>(&map), RTLD_DL_LINKMAP);
  } else {
    for (map = first_map_from_kernel(); map->l_ld != own_dynamic_section;) map = map->l_next;
  }
  return map;
}

// Racing callers find the same. Helgrind and DRD would take a plain store for a race.
template <class Find>
link_map* remembered(std::atomic<link_map*>& memory, Find find) noexcept {
  if (memory.load(std::memory_order_relaxed) == nullptr) {
    link_map* none = nullptr;
    memory.compare_exchange_strong(none, find(), std::memory_order_relaxed);
  }
  return memory.load(std::memory_order_relaxed);
}

link_map* first_map() noexcept {
  static constinit std::atomic<link_map*> memory{nullptr};
  return remembered(memory, [] {
    link_map* map = &own_map();
    while (map->l_prev != nullptr) map = map->l_prev;
    return map;
  });
}

// The first object from `start` up to libc that passes `test`.
template <class Test>
link_map* first_up_to_libc(link_map* start, Test test) noexcept {
  for (link_map* map = start; map != nullptr; map = map->l_next) {
    if (test(*map)) return map;
    if (map == libc_map()) break;
  }
  return nullptr;
}

// If not, we replace nothing: only a caller that asks for us by name gets here.
bool precedes_libc() noexcept {
  return first_up_to_libc(first_map(), [](const link_map& map) { return &map == &own_map(); }) !=
         nullptr;
}

// The plain preload may follow the profile library. It would only do again what we have done.
bool is_another_copy(const loaded_object& object) noexcept {
  return object.soname().starts_with("libspinpark-preload.");
}

// Tests stand in for a changed libc with a library of their own that defines this.
bool passes_for_libc(const link_map& map) noexcept {
  return loaded_object(map).find("gnu_get_libc_version") != 0;
}

link_map* apparent_libc_map() noexcept {
  static constinit std::atomic<link_map*> memory{nullptr};
  return remembered(memory, [] { return first_up_to_libc(first_map(), passes_for_libc); });
}

void* first_definition(link_map* start, std::string_view name, std::string_view version) noexcept {
  void* found = nullptr;
  first_up_to_libc(start, [&](const link_map& map) {
    const loaded_object object(map);
    if (&map != &own_map() && !(is_another_copy(object) && start != first_map())) {
      found = object.address_of(object.find(name, version));
    }
    return found != nullptr;
  });
  return found;
}

std::string_view file_name(const link_map& map) noexcept {
  std::string_view path = map.l_name;
  path.remove_prefix(path.rfind('/') + 1);
  return path;
}

bool replaces_a_lock_function(const loaded_object& other, const loaded_object& ours) noexcept {
  const std::size_t count = ours.symbols().size();
  for (auto symbol = ours.first_export(); symbol < count; ++symbol) {
    if (!other.may_define(ours, symbol)) continue;
    const std::string_view name = ours.name_of(symbol);
    const bool is_for_locks = name.find("pthread_") != std::string_view::npos ||
                              name.starts_with("mtx_") || name.starts_with("cnd_") ||
                              name.starts_with("sem_");
    if (is_for_locks && other.find(name, ours.version_of(symbol)) != 0) return true;
  }
  return false;
}

}  // namespace

bool is_relocated() noexcept { return points_at_itself == &points_at_itself; }

link_map& own_map() noexcept {
  static constinit std::atomic<link_map*> memory{nullptr};
  return *remembered(memory, find_own_map);
}

link_map* libc_map() noexcept {
  static constinit std::atomic<link_map*> memory{nullptr};
  return remembered(memory, [] {
    link_map* map = first_map();
    while (map != nullptr && loaded_object(*map).soname() != "libc.so.6") map = map->l_next;
    return map;
  });
}

link_map* loader_map() noexcept {
  link_map* map = first_map();
  while (map != nullptr && !loaded_object(*map).soname().starts_with("ld-linux")) map = map->l_next;
  return map;
}

void* find_in_libc(const char* name) noexcept {
  return first_definition(apparent_libc_map(), name, {});
}

void* find_next(std::string_view name, std::string_view version) noexcept {
  return first_definition(precedes_libc() ? &own_map() : first_map(), name, version);
}

bool is_interposed_after_us(std::string_view name, std::string_view version) noexcept {
  return find_next(name, version) != first_definition(libc_map(), name, version);
}

bool libc_has_symbol_after(unsigned minor,
                           std::initializer_list<std::string_view> prefixes) noexcept {
  const auto is_later = [&](std::string_view version) {
    return take_field(version, '.') == "GLIBC_2" && leading_number(version) > minor;
  };
  const auto has_prefix = [&](std::string_view name) {
    return std::ranges::any_of(prefixes,
                               [&](std::string_view prefix) { return name.starts_with(prefix); });
  };
  return first_up_to_libc(apparent_libc_map(), [&](const link_map& map) {
           return loaded_object(map).defines(is_later, has_prefix);
         }) != nullptr;
}

bool is_our_function(std::string_view name) noexcept {
  return loaded_object(own_map()).find(name) != 0 || name.starts_with("__pthread_");
}

bool may_be_called() noexcept {
  // This ends at the first importer of dlopen, and so before any object that it might close.
  for (const link_map* map = first_map(); map != nullptr; map = map->l_next) {
    if (map == &own_map() || map == libc_map()) continue;
    const loaded_object object(*map);
    const std::span<const Elf64_Sym> symbols = object.symbols();
    if (symbols.empty()) return true;
    // Only a program has imports among its exports: those whose address it takes.
    const std::size_t end = map == first_map() ? symbols.size() : object.first_export();
    for (loaded_object::symbol_index symbol = 1; symbol < end; ++symbol) {
      if (is_our_function(object.name_of(symbol))) return true;
    }
  }
  return false;
}

std::string_view rival_for_lock_calls() noexcept {
  if (!precedes_libc()) return "loaded-after-libc";
  // These two catch calls at libc's own addresses, and have no symbol to be found by.
  for (const link_map* map = first_map(); map != libc_map(); map = map->l_next) {
    if (file_name(*map).starts_with("vgpreload_helgrind-")) return "helgrind";
    if (file_name(*map).starts_with("vgpreload_drd-")) return "drd";
  }
  if (is_instrumented) return {};
  const loaded_object ours(own_map());
  for (const link_map* map = own_map().l_next; map != libc_map(); map = map->l_next) {
    const loaded_object other(*map);
    if (map != apparent_libc_map() && !is_another_copy(other) &&
        replaces_a_lock_function(other, ours)) {
      return file_name(*map);
    }
  }
  return {};
}

}  // namespace spinpark::detail
