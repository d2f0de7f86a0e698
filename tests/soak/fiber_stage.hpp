// Where the actors that are fibers run.
#pragma once

#include <functional>
#include <memory>

#include "scene.hpp"

namespace soak {

class fiber_stage {
 public:
  // Null in a build without fibers.
  static std::unique_ptr<fiber_stage> open(int workers, bool uses_epoll);
  virtual ~fiber_stage() = default;

  virtual void start(actor& player, std::function<void()> part) = 0;
  virtual void join_all() = 0;
};

}  // namespace soak
