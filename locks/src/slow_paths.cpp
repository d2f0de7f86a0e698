// libspinpark-core.a: the slow paths, for files that are compiled with SPINPARK_COMPILED.
// detail/linkage.hpp has the scheme.
#include <spinpark/condition_variable.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/shared_mutex.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template bool shared_core<>::wait_to_write(const wait_limit*) noexcept;
template bool shared_core<>::wait_to_share(shared_request, const wait_limit*) noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail

// spinpark.pc asks for this, so that the archive may come before the files that need it.
extern "C" const char spinpark_core_anchor = 0;
