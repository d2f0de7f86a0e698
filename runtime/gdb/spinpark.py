"""GDB pretty-printers that show who holds a lock and who is queued for it. Load with `source`.

They read memory by offset, so the preload needs no debug information. The offsets are those of
wait_node.hpp, mutex/core.hpp, shared/state.hpp and the preload's posix_*.hpp.
"""

from __future__ import annotations

import re
from typing import Callable

import gdb  # type: ignore  # It exists only inside GDB.

NODE_HOME, NODE_WAITER, NODE_PREVIOUS = 8, 16, 24
NODE_GONE, NODE_STALLED, NODE_SHARED, NODE_ORPHAN = 1 << 0, 1 << 5, 1 << 7, 1 << 14
MUTEX_WORD, MUTEX_TAG = 12, 0xFFFFFFF8
WRITER, UPGRADER, SLOTTED = 1, 8, 16
RWLOCK_WORD, RWLOCK_READERS_QUEUE = 16, 32
LONGEST_QUEUE = 10_000  # Damaged memory may hold a loop.


def read(address: int, size: int = 8) -> int:
    return int.from_bytes(bytes(gdb.selected_inferior().read_memory(address, size)), "little")


def threads_by_handle() -> dict[int, gdb.InferiorThread]:
    found = {}
    for thread in gdb.selected_inferior().threads():
        try:
            found[int.from_bytes(thread.handle(), "little")] = thread
        except RuntimeError:  # libthread_db is not in use.
            pass
    return found


def label(thread: gdb.InferiorThread) -> str:
    return f"thread {thread.num} (LWP {thread.ptid[1]})"


def by_waiter_id(waiter: int, threads: dict[int, gdb.InferiorThread]) -> str:
    return label(threads[waiter]) if waiter in threads else f"fiber or exited thread {waiter:#x}"


def by_thread_id(thread_id: int) -> str:
    for thread in gdb.selected_inferior().threads():
        if thread.ptid[1] == thread_id:
            return label(thread)
    return f"exited LWP {thread_id}" if thread_id != 0 else "a thread that is taking or leaving it"


def by_tag(tag: int) -> str:
    """A linked mutex's word has some bits of its holder's thread pointer."""
    past_handle = 0
    if "aarch64" in gdb.selected_inferior().architecture().name():
        past_handle = int(gdb.parse_and_eval("*(unsigned*) &_thread_db_sizeof_pthread"))
    matches = [
        label(thread)
        for handle, thread in threads_by_handle().items()
        if (handle + past_handle) >> 9 & MUTEX_TAG == tag
    ]
    return " or ".join(matches) or "an exited thread"


def queued(queue: int, title: str = "queue", marks_readers: bool = False) -> str:
    """The waiters in order of arrival. Newcomers that spin, or sleep on the word, are in no queue."""
    threads = threads_by_handle()
    waiters = []
    node = read(queue)
    for _ in range(LONGEST_QUEUE):
        if node == 0 or read(node + NODE_HOME) != queue:
            break
        state = read(node, 4)
        if state & (NODE_STALLED | NODE_ORPHAN):
            break
        if not state & NODE_GONE:
            mode = " to read" if marks_readers and state & NODE_SHARED else ""
            waiters.append(by_waiter_id(read(node + NODE_WAITER), threads) + mode)
        node = read(node + NODE_PREVIOUS)
    return f"; {title}: {', '.join(reversed(waiters))}" if waiters else ""


def times(depth: int) -> str:
    return f", {depth} times" if depth > 1 else ""


def readers_state(word: int, writer: str = "") -> str:
    if word & WRITER and not word & UPGRADER:
        return f"held exclusively{writer}"
    count = word >> 8 & (1 << 29) - 1
    parts = [f"{count} reading"] if count else []
    parts += ["perhaps readers in the shared table"] if word & SLOTTED else []
    parts += ["held upgradably"] if word & UPGRADER else []
    return ", ".join(parts) or "free"


def linked_mutex(lock: gdb.Value) -> str:
    address = int(lock.address)
    word = read(address + MUTEX_WORD, 4)
    return (f"held by {by_tag(word & MUTEX_TAG)}" if word else "free") + queued(address)


def owner_state(lock: gdb.Value) -> str:
    owner = read(int(lock["owner_"].address))
    return f"held by {by_waiter_id(owner, threads_by_handle())}" if owner else "free"


def recursive_mutex(lock: gdb.Value) -> str:
    return owner_state(lock) + times(int(lock["depth_"])) + queued(int(lock.address))


def shared_mutex(lock: gdb.Value) -> str:
    address = int(lock.address)
    return readers_state(read(address + RWLOCK_WORD)) + queued(address, marks_readers=True)


def synchronizer(lock: gdb.Value) -> str:
    owner = owner_state(lock)
    state = f"state {read(int(lock.address)) >> 32}" + ("" if owner == "free" else f", {owner}")
    return state + queued(int(lock["queue_"].address))


def semaphore(lock: gdb.Value) -> str:
    return f"{read(int(lock.address)) >> 32} permits" + queued(int(lock["core_"]["queue_"].address))


def pthread_mutex(lock: gdb.Value) -> str:
    fields = lock["__data"]
    holder = by_thread_id(int(fields["__owner"])) + times(int(fields["__count"]))
    state = f"held by {holder}" if int(fields["__lock"]) else "free"
    return state + queued(int(fields["__list"].address))


def pthread_rwlock(lock: gdb.Value) -> str:
    address = int(lock.address)
    writer = by_thread_id(int(lock["__data"]["__cur_writer"]))
    return (
        readers_state(read(address + RWLOCK_WORD), f" by {writer}")
        + queued(address, "writers")
        + queued(address + RWLOCK_READERS_QUEUE, "readers")
    )


def is_preloaded() -> bool:
    return any(re.search(r"libspinpark-(preload|profile)", o.filename or "") for o in gdb.objfiles())


def runs_on_our_engine(name: str, lock: gdb.Value) -> bool:
    """Robust, priority-aware and process-shared objects stay glibc's."""
    if name == "pthread_mutex_t":
        return is_preloaded() and int(lock["__data"]["__kind"]) & ~0x203 == 0
    if name == "pthread_rwlock_t":
        return is_preloaded() and int(lock["__data"]["__shared"]) == 0
    return True


Describer = Callable[[gdb.Value], str]

DESCRIBERS: dict[str, Describer] = {
    r"spinpark::((timed_|fair_)?mutex|monitor)|spinpark_mutex_t": linked_mutex,
    r"spinpark::recursive_(timed_)?mutex": recursive_mutex,
    r"spinpark::shared_(timed_)?mutex|spinpark_rwlock_t": shared_mutex,
    r"spinpark::synchronizer<.*>": synchronizer,
    r"spinpark::counting_semaphore<.*>": semaphore,
    r"spinpark::(t?tas|backoff|ticket|array|clh|clh_timeout|mcs|composite)_lock(<.*>)?": owner_state,
    r"pthread_mutex_t": pthread_mutex,
    r"pthread_rwlock_t": pthread_rwlock,
}


class LockPrinter:
    def __init__(self, lock: gdb.Value, describe: Describer) -> None:
        self._lock = lock
        self._describe = describe

    def to_string(self) -> str:
        try:
            return f"<{self._describe(self._lock)}>"
        except gdb.error as error:
            return f"<unreadable lock: {error}>"


def find_printer(value: gdb.Value) -> LockPrinter | None:
    """Goes through typedefs one at a time, since pthread's types have no other name."""
    current = value.type
    while True:
        name = re.sub(r"^spinpark::v\d+_\d+::", "spinpark::", current.unqualified().name or "")
        for pattern, describe in DESCRIBERS.items():
            if re.fullmatch(pattern, name) and value.address is not None:
                return LockPrinter(value, describe) if runs_on_our_engine(name, value) else None
        if current.code != gdb.TYPE_CODE_TYPEDEF:
            return None
        current = current.target()


gdb.pretty_printers.append(find_printer)
