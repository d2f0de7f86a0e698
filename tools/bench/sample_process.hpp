// Both ends of the fresh process in which each sample is taken.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <thread>

#include "catalog.hpp"

namespace bench {

// As the first argument, makes this program a sample process.
inline constexpr std::string_view sample_flag = "--sample-process";

// Throws, with the cause, if the process fails or has to be killed at the timeout.
sample take_sample(const std::string& workload_name, const contestant& entrant,
                   const sample_settings& settings);

// Takes the arguments that follow `sample_flag`, and returns the exit status.
int sample_process_main(std::span<char*> arguments);

// Fails the sample at once if the thread cannot start: an exception could not unwind past the
// threads that are already waiting for it.
std::thread start_thread(std::function<void()> body);

}  // namespace bench
