// Names for the stacks, locks and threads that a profile's records refer to.
#pragma once

#include "report.hpp"

namespace spinpark::profiler {

class namer {
 public:
  namer(const history& past, symbolizer& symbols);

  // Empty for an id that names no stack.
  call_stack stack(record_id id);
  call_stack stack(const format::stack_record& record);
  call_stack stack(const format::live_hold& hold);

  // The holder's stack, with no count or time yet.
  stack_cost holder_stack(const format::holder_record& holder);

  std::string text(record_id name) const;
  lock_identity identify(const format::lock_record& lock);
  lock_identity identify(const format::ordered_lock& lock);
  std::string lock_name(const format::live_wait& wait);

 private:
  // Has no name if these give it none.
  lock_identity identify(const std::string& kind, record_id name, format::place global,
                         record_id init_stack);

  const history& past_;
  symbolizer& symbols_;
  records<module_identity> modules_;
  records<call_stack> stacks_;
};

const char* kind_name(format::lock_kind kind);
const char* activity_name(std::uint64_t activity);
std::string thread_name(const thread_state& thread);

}  // namespace spinpark::profiler
