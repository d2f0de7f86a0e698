// Finds symbols by reading the loader's list and the loaded objects' own tables. Unlike dlsym, this
// allocates nothing, leaves dlerror() alone, and takes no lock after the first call, so it is safe
// on a lock path. It looks no further than libc: up to there the list never changes.
#pragma once

#include <link.h>
#include <initializer_list>
#include <string_view>

#include <spinpark/version.hpp>

namespace spinpark::detail {

// False while the loader is still relocating the libraries that follow us. An IFUNC resolver of
// theirs may call us then, and only find_next() works.
bool is_relocated() noexcept;

link_map& own_map() noexcept;
link_map* libc_map() noexcept;
// It may follow libc, but only objects that came with the program are ahead of it.
link_map* loader_map() noexcept;

// libc's own default definition, or null.
void* find_in_libc(const char* name) noexcept;

// What a call would be bound to without us: another interposer's definition, or libc's.
void* find_next(std::string_view name, std::string_view version = {}) noexcept;

// Whether that is another interposer's.
bool is_interposed_after_us(std::string_view name, std::string_view version) noexcept;

// Whether libc defines a name with one of `prefixes` under a version later than GLIBC_2.`minor`.
bool libc_has_symbol_after(unsigned minor,
                           std::initializer_list<std::string_view> prefixes) noexcept;

bool is_our_function(std::string_view name) noexcept;

// False if no loaded object imports a function of ours, not even one to load or find others with.
bool may_be_called() noexcept;

// One word for what must see the calls that we would keep to ourselves: a later library that
// replaces one of the same lock functions, or a race detector. Empty if there is none.
std::string_view rival_for_lock_calls() noexcept;

}  // namespace spinpark::detail
