#pragma once

// Marks what the shared library exports.
#define SPINPARK_DETAIL_SCHED_API [[gnu::visibility("default")]]
