// All of spinpark's C++ synchronization types.
#pragma once

#include <spinpark/condition_variable.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/shared_mutex.hpp>
#include <spinpark/spin_locks.hpp>
