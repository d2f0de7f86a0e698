// Added to the soak's copy of the preload, whose variables are otherwise hidden.
#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/statistics.hpp>

#include "faults.hpp"

namespace {

[[gnu::constructor]] void show_engine() {
  using spinpark::detail::first_nodes;
  soak::note_nodes(first_nodes.data(), sizeof first_nodes);
  soak::preload_cpus = &spinpark::detail::usable_cpus;
  soak::preload_nodes = &spinpark::detail::process_nodes;
  soak::preload_statistics = &spinpark::detail::process_statistics;
}

}  // namespace
