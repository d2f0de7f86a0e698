// Makes library.cpp use locks while it is being loaded.
#include <spinpark/latch.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/set_name.hpp>

extern spinpark::mutex library_lock;
extern "C" [[gnu::visibility("default")]] spinpark::latch host_gate;

namespace {

// The priority puts this where the first file's constructors would be, whatever the link order.
[[gnu::constructor(200)]] void start() {
  spinpark::set_name(library_lock, "named while loading");
  host_gate.count_down();
}

}  // namespace
