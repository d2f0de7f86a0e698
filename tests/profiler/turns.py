"""Four threads each hold a lock for 100 ms, or compute. Prints the nanoseconds that they waited."""
import sys
import threading
import time

crane = threading.Lock()
waits: list[int] = []


def take_turn() -> None:
    start = time.monotonic_ns()
    with crane:
        waits.append(time.monotonic_ns() - start)
        time.sleep(0.1)


def compute() -> None:
    while time.thread_time() < 0.15:
        sum(range(1000))


work = compute if "compute" in sys.argv else take_turn
threads = [threading.Thread(target=work) for _ in range(4)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(sum(waits))
