// libspinpark-core.a: the slow paths, for files that are compiled with SPINPARK_COMPILED.
// detail/linkage.hpp has the scheme.
#include <spinpark/condition_variable.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/shared_mutex.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template bool shared_core<>::wait_to_write(const wait_limit*) noexcept;
template bool shared_core<>::wait_to_share(shared_request, const wait_limit*) noexcept;

// An archive is linked last, and the module's own constructors may take locks or name them.
[[gnu::constructor(101)]] static void start_before_the_module() noexcept {
  find_recorder();
  share_fiber_runtime();
}

}  // namespace spinpark::inline SPINPARK_ABI::detail

// spinpark.pc asks for this, so that the archive may come before the files that need it.
extern "C" const char spinpark_core_anchor = 0;
