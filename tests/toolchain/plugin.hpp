// What a program shares with libraries that each have a hidden copy of the engine.
#pragma once

#include <spinpark/condition_variable.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/shared_mutex.hpp>

struct shared_objects {
  spinpark::mutex mutex;
  spinpark::condition_variable changed;
  spinpark::counting_semaphore<> permits{0};
  spinpark::shared_mutex table;
  std::mutex pthread_mutex;  // On the preload's copy of the engine.
  int tokens = 0;
  int rows = 0;
};

struct plugin {
  using operation = void (*)(shared_objects&);
  operation lock, unlock, take_token, give_token, acquire, release;
  operation lock_table, unlock_table, share_table, unshare_table;
  const void* node_pool;
};
