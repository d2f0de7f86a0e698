#include "redirection.hpp"

#include <pthread.h>
#include <unwind.h>
#include <algorithm>
#include <array>
#include <atomic>

#include "loaded_object.hpp"
#include "loaded_symbols.hpp"
#include "message.hpp"

namespace spinpark::detail {
namespace {

using symbol_index = loaded_object::symbol_index;

// The loader's pointer to the object's DT_SYMTAB entry, or null. It is in an array indexed by tag,
// a few private words after the public fields, and we know it by its value.
const Elf64_Dyn** table_pointer(link_map& map, const Elf64_Dyn* replacement) noexcept {
  constexpr std::size_t words_searched = 24;
  const loaded_object object(map);
  const Elf64_Dyn* const entry = object.symbol_entry();
  // Where the loader leaves the entry unrelocated, one copy could not serve several namespaces.
  if (entry == nullptr || entry->d_un.d_ptr < map.l_addr) return nullptr;
  auto* word = reinterpret_cast<const Elf64_Dyn**>(&map + 1) + DT_SYMTAB;
  for (const auto* end = word + words_searched; word != end; ++word) {
    const Elf64_Dyn* value = __atomic_load_n(word, __ATOMIC_RELAXED);
    if (value == entry || value == replacement) return word;
  }
  return nullptr;
}

// Its pages cost nothing until it is filled.
template <std::size_t Capacity>
class edited_table {
 public:
  [[nodiscard]] bool can_serve(link_map* map) const noexcept {
    if (map == nullptr || table_pointer(*map, &entry_) == nullptr) return false;
    const std::size_t count = loaded_object(*map).symbols().size();
    return count > 0 && count <= Capacity;
  }

  // `edit(index, symbol)` changes what it likes. Each word is stored once, with its final value, so
  // a thread that does all this late does not disturb the readers of the table.
  template <class Edit>
  void fill(const loaded_object& original, Edit edit) noexcept {
    if (is_filled_.load(std::memory_order_acquire)) return;
    symbol_index index = 0;
    for (Elf64_Sym symbol : original.symbols()) {
      if (index >= original.first_export()) edit(index, symbol);
      symbols_[index++] = symbol;
    }
    entry_ = {DT_SYMTAB, {reinterpret_cast<std::uintptr_t>(symbols_.data())}};
    is_filled_.store(true, std::memory_order_release);
  }

  // Release: the loader reads the table through this pointer, in other threads too.
  void serve(link_map& map) noexcept {
    // Null if another copy of the preload has served it since we looked.
    if (const Elf64_Dyn** pointer = table_pointer(map, &entry_)) {
      __atomic_store_n(pointer, &entry_, __ATOMIC_RELEASE);
    }
  }

 private:
  std::atomic<bool> is_filled_{false};
  Elf64_Dyn entry_{};
  std::array<Elf64_Sym, Capacity> symbols_{};
};

// glibc 2.36 has 3044 and 40.
using edited_libc_table = edited_table<6144>;
constinit edited_libc_table libc_table;
constinit edited_libc_table namespace_libc_table;
constinit edited_table<128> loader_table;

// Absolute, so that it holds in a libc at any address.
void point_at(Elf64_Sym& symbol, const void* address) noexcept {
  symbol.st_shndx = SHN_ABS;
  symbol.st_value = reinterpret_cast<std::uintptr_t>(address);
}

// Not semaphores: they stay glibc's, and must set the errno of the caller's own namespace.
bool is_lock_function(std::string_view name) noexcept {
  return name.starts_with("pthread_") || name.starts_with("__pthread_") ||
         name.starts_with("mtx_") || name.starts_with("cnd_");
}

// Changes nothing unless we have the same name and version.
void point_at_ours(const loaded_object& libc, const loaded_object& ours, symbol_index index,
                   Elf64_Sym& symbol) noexcept {
  const std::string_view name = libc.name_of(index);
  const std::string_view version = libc.version_of(index);
  const symbol_index own = ours.find(name, version);
  // A library between us and libc would get us from RTLD_NEXT, and we would call it again.
  if (own != 0 && !is_interposed_after_us(name, version)) point_at(symbol, ours.address_of(own));
}

// The loader's list of namespaces, as glibc 2.35 gave it to debuggers.
struct namespace_record {
  r_debug first_fields;
  const namespace_record* next;

  [[nodiscard]] const namespace_record* following() const noexcept {
    return first_fields.r_version >= 2 ? __atomic_load_n(&next, __ATOMIC_ACQUIRE) : nullptr;
  }
};

// The last namespace to be left alone. Before the first dlmopen, there are only the base and those
// of LD_AUDIT libraries, which are already bound to a libc of their own.
constinit std::atomic<const namespace_record*> last_old_namespace{nullptr};
constinit std::atomic<void*> loader_state{nullptr};

void warn_of_unreached_namespace(std::string_view why) noexcept {
  static constinit std::atomic<bool> has_warned{false};
  if (has_warned.exchange(true)) return;
  (message() << "dlmopen: " << why
             << ", so the new namespace must share no condition or rwlock with the program")
      .write();
}

// In another file's libc, our copy's symbols would be at the wrong places.
bool is_same_libc(const loaded_object& other) noexcept {
  const auto ours = std::as_bytes(loaded_object(*libc_map()).symbols());
  const auto theirs = std::as_bytes(other.symbols());
  return std::equal(ours.begin(), ours.end(), theirs.begin(), theirs.end());
}

// The caller holds one of the loader's locks, which keeps the lists still.
template <class Visit>
void for_each_new_copy_of(std::string_view soname, Visit visit) noexcept {
  for (const namespace_record* space = last_old_namespace.load()->following(); space != nullptr;
       space = space->following()) {
    for (link_map* map = space->first_fields.r_map; map != nullptr; map = map->l_next) {
      if (loaded_object(*map).soname() == soname) visit(*map);
    }
  }
}

// A new namespace's libc must be redirected after it is mapped, and before the libraries that need
// it are bound. dlmopen does both, but it binds libc first, and libc refers to the loader's
// _rtld_global. We make that symbol an IFUNC, with this as its resolver.
void* on_binding_of_a_libc() noexcept {
  for_each_new_copy_of("libc.so.6", [](link_map& map) {
    if (namespace_libc_table.can_serve(&map) && is_same_libc(loaded_object(map))) {
      namespace_libc_table.serve(map);
    } else {
      warn_of_unreached_namespace("it has loaded a different libc");
    }
  });
  return loader_state.load();
}

// libgcc fills its table of register sizes when it first walks a stack.
void prepare_unwinder(const link_map& map) noexcept {
  const loaded_object libgcc(map);
  void* const walk = libgcc.address_of(libgcc.find("_Unwind_Backtrace", "GCC_3.3"));
  // That finds an object only once it has been relocated.
  const auto find_object = reinterpret_cast<int (*)(void*, void*)>(find_in_libc("_dl_find_object"));
  std::array<void*, 32> found{};
  if (walk == nullptr || find_object(walk, found.data()) != 0) return;
  reinterpret_cast<decltype(&_Unwind_Backtrace)>(walk)(
      [](_Unwind_Context*, void*) { return _URC_END_OF_STACK; }, nullptr);
}

// Our condition wait acts on a cancellation through the program's libc, and so with the program's
// libgcc. A namespace's C++ frames call their own copy, which aborts if it is not prepared.
int cancel_from_namespace(pthread_t thread) {
  int type = PTHREAD_CANCEL_DEFERRED;
  pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type);  // The caller's may be asynchronous.
  const auto under_loaders_lock = [](dl_phdr_info*, std::size_t, void*) {
    for_each_new_copy_of("libgcc_s.so.1", prepare_unwinder);
    return 1;
  };
  reinterpret_cast<decltype(&dl_iterate_phdr)>(find_in_libc("dl_iterate_phdr"))(under_loaders_lock,
                                                                                nullptr);
  pthread_setcanceltype(type, nullptr);
  return reinterpret_cast<decltype(&pthread_cancel)>(find_in_libc("pthread_cancel"))(thread);
}

// A namespace keeps its own dlmopen, which leaves errors where its own dlerror looks.
void fill_namespace_table() noexcept {
  const loaded_object libc(*libc_map());
  const loaded_object ours(own_map());
  namespace_libc_table.fill(libc, [&](symbol_index index, Elf64_Sym& symbol) {
    const std::string_view name = libc.name_of(index);
    if (name == "pthread_cancel") {
      point_at(symbol, reinterpret_cast<const void*>(cancel_from_namespace));
    } else if (is_lock_function(name)) {
      point_at_ours(libc, ours, index, symbol);
    }
  });
}

}  // namespace

bool can_redirect_libc() noexcept { return libc_table.can_serve(libc_map()); }

void redirect_libc() noexcept {
  const loaded_object libc(*libc_map());
  const loaded_object ours(own_map());
  libc_table.fill(libc, [&](symbol_index index, Elf64_Sym& symbol) {
    if (!ours.may_define(libc, index)) return;
    // Of the calls that we watch, only these two have more to do once libc is redirected.
    const std::string_view name = libc.name_of(index);
    if (is_lock_function(name) || name == "dlmopen" || name == "prctl") {
      point_at_ours(libc, ours, index, symbol);
    }
  });
  libc_table.serve(*libc_map());
}

void redirect_future_namespaces() noexcept {
  link_map* const map = loader_map();
  const bool lists_namespaces = find_in_libc("_dl_find_object") != nullptr;  // Also from 2.35.
  if (!lists_namespaces || !loader_table.can_serve(map)) {
    return warn_of_unreached_namespace("this glibc does not show its namespaces");
  }
  const loaded_object loader(*map);
  const symbol_index state = loader.find("_rtld_global");
  const auto* last =
      static_cast<const namespace_record*>(loader.address_of(loader.find("_r_debug")));
  if (state == 0 || last == nullptr) return warn_of_unreached_namespace("this loader is unknown");
  while (last->following() != nullptr) last = last->following();
  const namespace_record* none = nullptr;
  last_old_namespace.compare_exchange_strong(none, last);
  loader_state.store(loader.address_of(state));
  fill_namespace_table();

  loader_table.fill(loader, [&](symbol_index index, Elf64_Sym& symbol) {
    if (index != state) return;
    symbol.st_info = ELF64_ST_INFO(STB_GLOBAL, STT_GNU_IFUNC);
    point_at(symbol, reinterpret_cast<const void*>(on_binding_of_a_libc));
  });
  loader_table.serve(*map);
}

}  // namespace spinpark::detail
