#include "lock_order.hpp"

#include <algorithm>
#include <set>

namespace spinpark::profiler {
namespace {

using format::order_record;
using lock_life = std::pair<record_id, std::uint32_t>;  // With its process.
using order_chain = std::vector<const order_record*>;

lock_life held_in(const order_record& order) { return {order.process, order.held.life}; }
lock_life wanted_in(const order_record& order) { return {order.process, order.wanted.life}; }

// Two threads cannot be at these points together if both hold a lock that one holds exclusively.
bool can_coincide(const order_record& one, const order_record& other) {
  const auto is_any = [](const order_record& order, const auto& test) {
    const std::uint32_t held =
        order.held.life * 2 + (order.held.mode == format::lock_mode::shared ? 1 : 0);
    return test(held) ||
           std::any_of(order.guards.begin(), std::ranges::find(order.guards, 0), test);
  };
  return !is_any(one, [&](std::uint32_t ours) {
    return is_any(other, [&](std::uint32_t theirs) {
      return ours / 2 == theirs / 2 && (ours & theirs & 1) == 0;
    });
  });
}

class order_graph {
 public:
  explicit order_graph(const records<order_record>& orders) {
    std::map<lock_life, std::size_t> entries;
    for (const auto& [id, order] : orders) {
      from_[held_in(order)].push_back(&order);
      ++entries[wanted_in(order)];
    }
    // Peels off the locks to which no order leads. Of a consistent order, that leaves nothing.
    std::vector<lock_life> outermost;
    for (const auto& [lock, next] : from_) {
      if (!entries.contains(lock)) outermost.push_back(lock);
    }
    while (!outermost.empty()) {
      const auto peeled = from_.extract(outermost.back());
      outermost.pop_back();
      if (peeled.empty()) continue;
      for (const order_record* order : peeled.mapped()) {
        if (--entries[wanted_in(*order)] == 0) outermost.push_back(wanted_in(*order));
      }
    }
  }

  [[nodiscard]] bool may_be_in_cycle(const order_record& order) const {
    return from_.contains(held_in(order)) && from_.contains(wanted_in(order));
  }
  [[nodiscard]] bool has_given_up() const { return steps_left_ <= 0; }

  // A breadth-first search for orders in which threads could all wait at once. Empty if none.
  order_chain shortest_cycle(const order_record& first) {
    struct step {
      const order_record* order;
      std::size_t previous;
    };
    std::vector<step> steps{{&first, 0}};
    std::set<const order_record*> reached;
    for (std::size_t at = 0; at < steps.size() && !has_given_up(); ++at) {
      order_chain path{steps[at].order};
      for (std::size_t back = at; back != 0;)
        path.push_back(steps[back = steps[back].previous].order);
      const auto onward = from_.find(wanted_in(*path.front()));
      if (onward == from_.end()) continue;
      for (const order_record* next : onward->second) {
        steps_left_ -= std::ssize(path);
        const auto fits = [&](const order_record* each) { return can_coincide(*each, *next); };
        if (!excludes(next->held.mode, path.front()->wanted.mode) || reached.contains(next) ||
            !std::ranges::all_of(path, fits)) {
          continue;
        }
        if (next->wanted.life == first.held.life && excludes(first.held.mode, next->wanted.mode)) {
          std::ranges::reverse(path);
          path.push_back(next);
          return path;
        }
        reached.insert(next);
        steps.push_back({next, at});
      }
    }
    return {};
  }

 private:
  std::map<lock_life, order_chain> from_;
  std::int64_t steps_left_ = 30'000'000;  // A few seconds.
};

}  // namespace

void find_inversions(report& result, const history& past, const activity& seen, namer& names) {
  // The same for orders that differ only in which of a family's locks they took.
  const auto pattern_of = [&](const order_record& order) {
    std::string pattern;
    for (const format::ordered_lock* lock : {&order.held, &order.wanted}) {
      pattern += names.identify(*lock).family + '\n' + site_text(names.stack(lock->stack)) + '\n';
    }
    return pattern;
  };
  order_graph graph(past.orders);
  std::set<std::pair<std::string, record_id>> searched;  // By pattern, and the whole stack.
  std::set<std::multiset<std::string>> told_patterns;
  std::set<std::set<lock_life>> told_locks;
  for (const auto& [id, first] : past.orders) {
    const format::process_record* process = find(seen.processes, first.process);
    if (process == nullptr || !graph.may_be_in_cycle(first) ||
        searched.contains({pattern_of(first), first.wanted.stack}))
      continue;
    inversion found{process->pid, {}};
    std::set<lock_life> locks;
    std::multiset<std::string> patterns;
    for (const order_record* order : graph.shortest_cycle(first)) {
      searched.emplace(*patterns.insert(pattern_of(*order)), order->wanted.stack);
      locks.insert(held_in(*order));
      found.parties.push_back({.thread = "thread " + std::to_string(order->tid),
                               .holds = names.identify(order->held).name,
                               .taken_at = names.stack(order->held.stack),
                               .waits_for = names.identify(order->wanted).name,
                               .waits_at = names.stack(order->wanted.stack)});
    }
    const bool has_new_locks = told_locks.insert(locks).second;
    if (told_patterns.insert(patterns).second && has_new_locks && !locks.empty())
      result.inversions.push_back(found);
  }
  if (graph.has_given_up()) {
    result.warnings.emplace_back("there were too many lock orders to search them all for cycles");
  }
}

}  // namespace spinpark::profiler
