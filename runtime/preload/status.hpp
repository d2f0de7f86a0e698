#pragma once

#include <spinpark/version.hpp>

namespace spinpark::detail {

// Fills in the record of status_format.hpp, and has each fork child count from zero. Makes no
// system call.
void publish_status() noexcept;

}  // namespace spinpark::detail
