#pragma once

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// A first-in, first-out list in one pointer, of items that have `ahead` and `behind` pointers.
template <class Item>
class circle {
 public:
  [[nodiscard]] bool is_empty() const noexcept { return first_ == nullptr; }
  [[nodiscard]] Item& first() const noexcept { return *first_; }

  void append(Item& item) noexcept {
    if (is_empty()) {
      first_ = item.ahead = item.behind = &item;
      return;
    }
    item.ahead = first_->ahead;
    item.behind = first_;
    item.ahead->behind = &item;
    first_->ahead = &item;
  }

  void remove(Item& item) noexcept {
    item.ahead->behind = item.behind;
    item.behind->ahead = item.ahead;
    if (first_ == &item) first_ = item.behind == &item ? nullptr : item.behind;
  }

  // Oldest first, while `visit` returns true. It may remove the item that it is given.
  template <class Visit>
  void visit_while(Visit visit) {
    if (is_empty()) return;
    const Item* const last = first_->ahead;
    for (Item* item = first_;;) {
      Item* const next = item->behind;
      if (!visit(*item) || item == last) return;
      item = next;
    }
  }

 private:
  Item* first_ = nullptr;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
