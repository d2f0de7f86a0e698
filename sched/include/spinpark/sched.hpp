// Fibers that wait on the same locks as threads. Link with spinpark::sched.
#pragma once

#include <spinpark/version.hpp>

#include <spinpark/sched/blocking.hpp>
#include <spinpark/sched/channel.hpp>
#include <spinpark/sched/fiber.hpp>
#include <spinpark/sched/fiber_local.hpp>
#include <spinpark/sched/io.hpp>
#include <spinpark/sched/limit.hpp>
#include <spinpark/sched/scheduler.hpp>
#include <spinpark/sched/this_fiber.hpp>
