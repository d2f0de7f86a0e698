#include "catalog.hpp"

#include <fnmatch.h>

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace bench {
namespace {

std::multimap<int, family::factory>& families() {
  static std::multimap<int, family::factory> registered;
  return registered;
}

// Shell patterns that remember whether each has matched, so that a misspelt one is an error.
class name_filter {
 public:
  explicit name_filter(const std::vector<std::string>& patterns) {
    for (const std::string& pattern : patterns) matched_[pattern] = false;
  }

  bool accepts(const std::string& name) {
    bool accepted = matched_.empty();
    for (auto& [pattern, matched] : matched_) {
      if (fnmatch(pattern.c_str(), name.c_str(), 0) == 0) accepted = matched = true;
    }
    return accepted;
  }

  void require_all_matched(const std::string& subject) const {
    const auto unmatched =
        std::find_if(matched_.begin(), matched_.end(), [](auto& entry) { return !entry.second; });
    if (unmatched == matched_.end()) return;
    throw std::runtime_error("no " + subject + " matches '" + unmatched->first + "'; see --list");
  }

 private:
  std::map<std::string, bool> matched_;
};

}  // namespace

family::family(int position, factory make_workloads) noexcept {
  families().emplace(position, make_workloads);
}

std::vector<workload> all_workloads() {
  std::vector<workload> workloads;
  for (const auto& [position, make_workloads] : families()) {
    for (workload& made : make_workloads()) workloads.push_back(std::move(made));
  }
  return workloads;
}

std::vector<workload> select_workloads(const std::vector<std::string>& workload_patterns,
                                       const std::vector<std::string>& contestant_patterns,
                                       std::vector<workload> candidates) {
  name_filter workload_filter(workload_patterns);
  name_filter contestant_filter(contestant_patterns);
  std::vector<workload> selected;
  for (workload& candidate : candidates) {
    if (!workload_filter.accepts(candidate.info.name)) continue;
    std::erase_if(candidate.contestants,
                  [&](const contestant& entry) { return !contestant_filter.accepts(entry.name); });
    if (!candidate.contestants.empty()) selected.push_back(std::move(candidate));
  }
  workload_filter.require_all_matched("workload");
  contestant_filter.require_all_matched("contestant of the chosen workloads");
  return selected;
}

std::vector<std::size_t> select_names(const std::vector<std::string>& patterns,
                                      const std::vector<std::string>& names) {
  name_filter filter(patterns);
  std::vector<std::size_t> selected;
  for (std::size_t index = 0; index < names.size(); ++index) {
    if (filter.accepts(names[index])) selected.push_back(index);
  }
  filter.require_all_matched("workload");
  return selected;
}

}  // namespace bench
