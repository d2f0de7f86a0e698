// Scenes for anything with the standard's lock interface. Each uses every form that its lock has.
#pragma once

#include <sys/mman.h>
#include <new>
#include <thread>

#include "scene.hpp"

namespace soak {

template <class Lock>
concept timed_lock = requires(Lock& lock) {
  lock.try_lock_for(longest_timed_wait);
};
template <class Lock>
concept stoppable_lock = requires(Lock& lock, std::stop_token stop) {
  lock.lock(stop);
};
template <class Lock>
concept upgradable_lock = requires(Lock& lock) {
  lock.lock_upgrade();
};

// Some locks have kinds, which the seed chooses from.
template <class Lock>
Lock make_lock(random& choices) {
  if constexpr (std::is_constructible_v<Lock, random&>) {
    return Lock(choices);
  } else {
    return Lock();
  }
}

template <class Lock>
bool lock_somehow(Lock& lock, actor& self) {
  const int form = self.below(8);
  if (form == 0) return lock.try_lock();
  if constexpr (timed_lock<Lock>) {
    if (form <= 2) return self.within_time([&](auto delay) { return lock.try_lock_for(delay); });
    if (form == 3) return lock.try_lock_until(std::chrono::system_clock::now() + self.patience());
  }
  if constexpr (stoppable_lock<Lock>) {
    if (form <= 5) return self.unless_stopped([&](const auto& stop) { return lock.lock(stop); });
  }
  lock.lock();
  return true;
}

// The parent's waiters are still queued, and will never run.
template <class Lock>
void go_on_in_child(Lock& held) {
  constexpr int turns = 20;
  int count = 0;
  const auto contend = [&] {
    for (int turn = 0; turn < turns; ++turn) {
      held.lock();
      ++count;
      held.unlock();
    }
  };
  std::thread rival(contend);
  held.unlock();
  contend();
  rival.join();
  require(count == 2 * turns, "a fork child lost a write");
}

template <class Lock>
void require_free(Lock& lock) {
  require(lock.try_lock(), "an idle lock cannot be taken");
  lock.unlock();
}

template <class Lock, bool Recursive = false>
class exclusive_scene : public scene {
 public:
  explicit exclusive_scene(scene_setting& setting) : lock_(make_lock<Lock>(setting.choices)) {
    // A spin lock remembers its last holder's node.
    if constexpr (!requires { lock_.is_locked(); }) show(lock_);
  }

  void step(actor& self, int /*number*/) override {
    if (!lock_somehow(lock_, self)) return;
    if (Recursive && self.one_in(3)) {
      const bool entered = lock_somehow(lock_, self);
      require(entered || self.stop.stop_requested(), "the owner was refused");
      if (entered) lock_.unlock();
    }
    data_.write(self);
    if (stoppable_lock<Lock> && self.one_in(4)) self.stop_another(/*sees_it_end=*/true);
    self.maybe_fork([&] { go_on_in_child(lock_); });
    lock_.unlock();
  }

  void check_idle() override {
    data_.check();
    require_free(lock_);
  }

 private:
  Lock lock_;
  witness data_;
};

template <class Lock>
class shared_scene : public scene {
 public:
  // Only long runs of reads open the reader slots.
  explicit shared_scene(scene_setting& setting)
      : lock_(make_lock<Lock>(setting.choices)), write_rate_(setting.choices.pick({2, 8, 60})) {
    show(lock_);
  }

  void step(actor& self, int /*number*/) override {
    if (!self.one_in(write_rate_)) return read(self);
    if constexpr (upgradable_lock<Lock>) {
      if (self.one_in(2)) return convert(self);
    }
    if (!lock_somehow(lock_, self)) return;
    data_.write(self);
    self.maybe_fork([&] { go_on_in_child(lock_); });
    lock_.unlock();
  }

  void check_idle() override {
    data_.check();
    // Not every time, since a write closes the slots.
    if (++bursts_ % 8 == 0) require_free(lock_);
  }

 private:
  bool share_somehow(actor& self) {
    const int form = self.below(6);
    if (form == 0) return lock_.try_lock_shared();
    if constexpr (timed_lock<Lock>) {
      if (form == 1) {
        return self.within_time([&](auto delay) { return lock_.try_lock_shared_for(delay); });
      }
    }
    lock_.lock_shared();
    return true;
  }

  void read(actor& self) {
    if (!share_somehow(self)) return;
    data_.read(self);
    if constexpr (requires { lock_.admits_reader_again(); }) {
      if (self.one_in(4) && lock_.admits_reader_again()) {
        lock_.lock_shared();
        lock_.unlock_shared();
      }
    }
    lock_.unlock_shared();
  }

  bool take_upgrade_hold(actor& self) {
    const int form = self.below(5);
    if (form == 0) return lock_.try_lock_upgrade();
    if (form == 1) {
      lock_.lock_shared();
      if (lock_.try_unlock_shared_and_lock_upgrade()) return true;
      if (lock_.try_unlock_shared_and_lock()) {
        lock_.unlock_and_lock_upgrade();
        return true;
      }
      lock_.unlock_shared();
      return false;
    }
    if constexpr (timed_lock<Lock>) {
      if (form == 2) {
        return self.within_time([&](auto delay) { return lock_.try_lock_upgrade_for(delay); });
      }
    }
    lock_.lock_upgrade();
    return true;
  }

  bool upgrade_somehow(actor& self) {
    const int form = self.below(4);
    if (form == 0) return lock_.try_unlock_upgrade_and_lock();
    if constexpr (timed_lock<Lock>) {
      if (form == 1) return lock_.try_unlock_upgrade_and_lock_for(self.patience());
    }
    lock_.unlock_upgrade_and_lock();
    return true;
  }

  // Up to the exclusive hold and down again, with no other writer in between.
  void convert(actor& self) {
    if (!take_upgrade_hold(self)) return;
    std::uint64_t expected = data_.read(self);
    if (upgrade_somehow(self)) {
      data_.write(self);
      ++expected;
      if (self.one_in(3)) return lock_.unlock();
      lock_.unlock_and_lock_shared();
    } else if (self.one_in(2)) {
      return lock_.unlock_upgrade();
    } else {
      lock_.unlock_upgrade_and_lock_shared();
    }
    require(data_.read(self) == expected, "a writer got in during a conversion");
    lock_.unlock_shared();
  }

  Lock lock_;
  witness data_;
  const int write_rate_;
  int bursts_ = 0;
};

// Each step has a lock in a page of its own, which its last user unmaps at once. A release that
// touched the lock afterwards would fault.
template <class Lock>
class lifetime_scene : public scene {
 public:
  explicit lifetime_scene(scene_setting& setting)
      : actors_(setting.actors), pages_(static_cast<std::size_t>(setting.steps)) {
    map_pages();
  }
  ~lifetime_scene() override {
    for (page* unused : pages_) unmap(unused);
  }

  void step(actor& self, int number) override {
    page* used = pages_[static_cast<std::size_t>(number)];
    if constexpr (requires { used->lock.lock_shared(); }) {
      for (int reads = self.pick({0, 1, 30}); reads > 0; --reads) {
        used->lock.lock_shared();
        used->lock.unlock_shared();
      }
    }
    while (!lock_somehow(used->lock, self)) self.rest(std::chrono::microseconds(20));
    self.dawdle();
    const bool is_last = ++used->visits == actors_;
    used->lock.unlock();
    if (!is_last) return;
    unmap(used);
    unmapped_.fetch_add(1, relaxed);
  }

  void check_idle() override {
    require(unmapped_.exchange(0, relaxed) == pages_.size(), "a visit was lost");
    map_pages();
  }

 private:
  struct page {
    Lock lock;
    int visits = 0;
  };

  void map_pages() {
    for (page*& fresh : pages_) {
      void* memory =
          mmap(nullptr, sizeof(page), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      require(memory != MAP_FAILED, "no page for a lock");
      fresh = new (memory) page();
    }
  }

  static void unmap(page* used) {
    used->~page();
    munmap(used, sizeof(page));
  }

  const int actors_;
  std::vector<page*> pages_;
  std::atomic<std::size_t> unmapped_{0};
};

}  // namespace soak
