// All of spinpark's C++ synchronization types.
#pragma once

#include <spinpark/version.hpp>

#include <spinpark/barrier.hpp>
#include <spinpark/condition_variable.hpp>
#include <spinpark/guarded.hpp>
#include <spinpark/guards.hpp>
#include <spinpark/latch.hpp>
#include <spinpark/monitor.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/recursive_mutex.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/set_name.hpp>
#include <spinpark/shared_mutex.hpp>
#include <spinpark/spin_locks.hpp>
#include <spinpark/synchronizer.hpp>
