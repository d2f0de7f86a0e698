// Adding up locks that are one problem, such as the shards of a cache.
#pragma once

#include "report.hpp"

namespace spinpark::profiler {

// Merges the waiters and the holders that print alike, ranks them, and finds the percentiles.
void summarize(lock_report& lock);

// Most time first, and whatever is probably idle last.
void rank_locks(std::vector<lock_report>& locks);

// One ranked entry for each family of `locks`, which must be ranked.
std::vector<lock_report> groups_of(const std::vector<lock_report>& locks);

// Makes one lock of the futexes on which its several waiters slept.
void merge_per_thread_futexes(std::vector<lock_report>& locks);

// Leaves out a lock that the sampler met once and briefly, which says nothing of its cost.
void drop_chance_samples(std::vector<lock_report>& locks);

void add_timeline(timeline& sum, const timeline& part);

}  // namespace spinpark::profiler
