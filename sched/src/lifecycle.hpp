// What a fiber owns while it runs: its task, its stop token and its local values.
#pragma once

#include "context.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Runs the fiber's task, destroys what the fiber owns, and tells whoever waits for it.
void run_to_end(context& self) noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
