"""Four threads each hold a lock for 100 ms, and print what they waited as turns.hpp does. Or else
they `compute`, or two of them `deadlock`."""
import ctypes
import sys
import threading
import time

crane = threading.Lock()
berth = threading.Lock()
all_start = threading.Barrier(4)
waits: list[tuple[int, int]] = []


def time_awake() -> int:
    with open("/proc/thread-self/schedstat") as figures:
        return sum(map(int, figures.read().split()[:2]))


def samples_taken() -> int:
    with open("sampler") as sampler, open(f"/proc/{int(sampler.read())}/status") as status:
        words = status.read().split()
    return int(words[words.index("voluntary_ctxt_switches:") + 1])


def take_turn(_: int) -> None:
    all_start.wait()
    awake, start = time_awake(), time.monotonic_ns()
    with crane:
        waited = time.monotonic_ns() - start
        waits.append((waited, waited - (time_awake() - awake)))
        enough = samples_taken() + 4
        time.sleep(0.1)
        while samples_taken() < enough:
            time.sleep(0.1)


def compute(_: int) -> None:
    while time.thread_time() < 0.15:
        sum(range(1000))


def deadlock(index: int) -> None:
    first, second = [(crane, berth), (berth, crane)][index] if index < 2 else (threading.Lock(),) * 2
    with first:
        all_start.wait()
        with second:  # The last two wait for a lock of their own, as an idle Event or Queue does.
            pass


if "deadlock" in sys.argv:
    ctypes.CDLL(None).prctl(0x59616D61, ctypes.c_long(-1))  # PR_SET_PTRACER_ANY, for Yama.
    print("ready", flush=True)
work = deadlock if "deadlock" in sys.argv else compute if "compute" in sys.argv else take_turn
threads = [threading.Thread(target=work, args=(index,)) for index in range(4)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print([sum(column) for column in zip(*waits)])
