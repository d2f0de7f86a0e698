#pragma once

#include <spinpark/version.hpp>

#include <cstdint>

namespace spinpark::inline SPINPARK_ABI {

// Whether a newcomer may take a lock ahead of those who are queued for it.
enum class fairness : std::uint8_t {
  barging,  // Always. Fastest, but a waiter can starve.
  bounded,  // Until the first waiter has been kept waiting, and asks for the next turn.
  fifo,     // Never.
};

}  // namespace spinpark::inline SPINPARK_ABI
