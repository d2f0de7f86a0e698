// What a plugin and its host share. Each side has its own copy of this code, bound in its own way.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <shared_mutex>

namespace test {

// The variable that tells the plugin's constructor where the table is.
inline constexpr const char* table_variable = "SHARED_TABLE";

struct shared_table {
  // wait_for() is inlined, and calls libc itself. notify_one() is in libstdc++.
  [[gnu::always_inline]] bool play(int player) {
    for (int round = 0; round < 200; ++round) {
      std::unique_lock hold(mutex);
      const auto is_my_turn = [&] { return turn % 2 == player; };
      while (!is_my_turn()) {
        if (changed.wait_for(hold, std::chrono::seconds(20)) == std::cv_status::timeout)
          return false;
      }
      ++turn;
      changed.notify_one();
    }
    return true;
  }

  std::mutex mutex;
  std::condition_variable changed;
  int turn = 0;
  std::shared_mutex read_by_host;
  bool constructor_was_kept_out = false;
};

}  // namespace test
