// The queues and condition lists of a failed round, as text.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include <spinpark/detail/wait_node.hpp>

namespace soak {

struct seen_node {
  const spinpark::detail::wait_node* node;
  bool owner_has_left;
};

// Prints each queue on stderr, first waiter first. `actors` maps waiter ids to actors' numbers.
// The links may be broken or circular: every node is printed once all the same.
void print_queues(const std::vector<seen_node>& nodes,
                  const std::map<std::uintptr_t, std::size_t>& actors);

}  // namespace soak
