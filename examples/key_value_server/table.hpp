// The data. Fibers read and write it, and a plain thread expires it, under one spinpark::mutex.
#pragma once

#include <charconv>
#include <chrono>
#include <cstdint>
#include <limits>
#include <mutex>
#include <optional>
#include <set>
#include <stop_token>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>

#include <spinpark/condition_variable.hpp>
#include <spinpark/mutex.hpp>

namespace key_value {

inline std::optional<std::int64_t> parse_integer(std::string_view text) {
  std::int64_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc() || end != text.data() + text.size()) return std::nullopt;
  return number;
}

class table {
 public:
  using clock = std::chrono::steady_clock;
  static constexpr clock::time_point never = clock::time_point::max();

  std::optional<std::string> get(const std::string& key) const {
    const std::lock_guard held(mutex_);
    const auto found = entries_.find(key);
    return found != entries_.end() ? std::optional(found->second.value) : std::nullopt;
  }

  void set(const std::string& key, std::string value, clock::time_point expiry) {
    const std::lock_guard held(mutex_);
    remove(key);
    entries_[key] = {std::move(value), expiry};
    if (expiry == never) return;
    const auto place = expiries_.emplace(expiry, key).first;
    if (place == expiries_.begin()) has_earlier_expiry_.notify_one();
  }

  bool erase(const std::string& key) {
    const std::lock_guard held(mutex_);
    return remove(key);
  }

  // Empty if the value is not a number that can grow.
  std::optional<std::int64_t> increment(const std::string& key) {
    const std::lock_guard held(mutex_);
    std::string& value = entries_.try_emplace(key, entry{"0", never}).first->second.value;
    const std::optional<std::int64_t> number = parse_integer(value);
    if (!number || *number == std::numeric_limits<std::int64_t>::max()) return std::nullopt;
    value = std::to_string(*number + 1);
    return *number + 1;
  }

  std::size_t size() const {
    const std::lock_guard held(mutex_);
    return entries_.size();
  }

  // The background thread's whole life.
  void expire_until(const std::stop_token& stop) {
    std::unique_lock held(mutex_);
    while (!stop.stop_requested()) {
      const clock::time_point next = next_expiry();
      if (next <= clock::now()) {
        remove(expiries_.begin()->second);
      } else {
        has_earlier_expiry_.wait_until(held, stop, next, [&] { return next_expiry() < next; });
      }
    }
  }

 private:
  struct entry {
    std::string value;
    clock::time_point expiry;
  };

  clock::time_point next_expiry() const {
    return expiries_.empty() ? never : expiries_.begin()->first;
  }

  bool remove(const std::string& key) {
    const auto removed = entries_.extract(key);
    if (removed) expiries_.erase({removed.mapped().expiry, removed.key()});
    return !removed.empty();
  }

  mutable spinpark::mutex mutex_;
  spinpark::condition_variable has_earlier_expiry_;
  std::unordered_map<std::string, entry> entries_;
  std::set<std::pair<clock::time_point, std::string>> expiries_;
};

}  // namespace key_value
