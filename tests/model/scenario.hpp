// Registers a scenario: a function that builds its objects, calls model::run(), and checks.
#pragma once

#include "machine/machine.hpp"

namespace model {

struct effort {
  // Every execution with up to this many deviations is run (see machine/search.hpp), then this many
  // thousand random ones. A negative bound skips the first part.
  int bound = 2;
  int random_thousands = 10;
  // For checks of the machine itself: the scenario passes only by failing with these words.
  const char* must_find = nullptr;
};

bool add_scenario(const char* file, const char* name, void (*body)(), effort how_hard);

}  // namespace model

#define SCENARIO(name, ...)                                                               \
  void name();                                                                            \
  const bool name##_is_added = model::add_scenario(__FILE__, #name, name, {__VA_ARGS__}); \
  void name()
