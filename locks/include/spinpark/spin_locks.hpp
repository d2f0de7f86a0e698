// The classic spin locks, for short waits. They never sleep, and must not be held across a fiber
// switch: a fiber that spins keeps its worker from running the holder.
#pragma once

#include <spinpark/version.hpp>

#include <spinpark/spin/array_lock.hpp>
#include <spinpark/spin/backoff_lock.hpp>
#include <spinpark/spin/clh_lock.hpp>
#include <spinpark/spin/clh_timeout_lock.hpp>
#include <spinpark/spin/composite_lock.hpp>
#include <spinpark/spin/mcs_lock.hpp>
#include <spinpark/spin/tas_lock.hpp>
#include <spinpark/spin/ticket_lock.hpp>
#include <spinpark/spin/ttas_lock.hpp>
