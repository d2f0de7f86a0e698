#include "queue_report.hpp"

#include <algorithm>
#include <cstdio>

namespace soak {
namespace {

// Takes from `rest` the node behind `last`, or else one that is behind none of the rest, or else
// one from a circle.
seen_node take_next(std::vector<seen_node>& rest, const spinpark::detail::wait_node* last) {
  auto next = std::ranges::find(rest, last,
                                [](const seen_node& each) { return each.node->previous.load(); });
  if (next == rest.end()) {
    next = std::ranges::find_if(rest, [&](const seen_node& each) {
      return std::ranges::find(rest, each.node->previous.load(), &seen_node::node) == rest.end();
    });
  }
  if (next == rest.end()) next = rest.begin();
  const seen_node taken = *next;
  rest.erase(next);
  return taken;
}

void print_node(const seen_node& seen, const std::map<std::uintptr_t, std::size_t>& actors) {
  const spinpark::detail::wait_node& node = *seen.node;
  std::fprintf(stderr, "  node %p behind %#lx, state %#x: ", static_cast<const void*>(&node),
               reinterpret_cast<std::uintptr_t>(node.previous.load()), node.state.load());
  const std::uintptr_t waiter = node.waiter_id.load();
  const char* deed = seen.owner_has_left ? "has left" : "waits";
  if (const auto found = actors.find(waiter); found != actors.end()) {
    std::fprintf(stderr, "actor %zu %s\n", found->second, deed);
  } else {
    std::fprintf(stderr, "waiter %#lx %s\n", waiter, deed);
  }
}

}  // namespace

void print_queues(const std::vector<seen_node>& nodes,
                  const std::map<std::uintptr_t, std::size_t>& actors) {
  std::map<const void*, std::vector<seen_node>> queues;
  for (const seen_node& each : nodes) queues[each.node->home.load()].push_back(each);
  if (queues.empty()) std::fputs("no queue has a node\n", stderr);
  for (auto& [home, rest] : queues) {
    std::fprintf(stderr, "queue %p, from first to last:\n", home);
    for (seen_node last{}; !rest.empty();) {
      last = take_next(rest, last.node);
      print_node(last, actors);
    }
  }
}

}  // namespace soak
