"""python_threads.py JOB COUNT: threads that share the interpreter's lock."""

import queue
import sys
import threading
from collections.abc import Callable

WORKERS = 4


def sum_over_workers(work: Callable[[], int], meanwhile: Callable[[], None]) -> int:
    totals: list[int] = []
    workers = [threading.Thread(target=lambda: totals.append(work())) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    meanwhile()
    for worker in workers:
        worker.join()
    return sum(totals)


def pass_items(count: int) -> bool:
    items: queue.Queue[int] = queue.Queue(maxsize=16)

    def produce() -> None:
        for item in [*range(count), *[-1] * WORKERS]:
            items.put(item)

    return sum_over_workers(lambda: sum(iter(items.get, -1)), produce) == sum(range(count))


def compute(count: int) -> bool:
    def add_up() -> int:
        total = 0
        for number in range(count):
            total += number
        return total

    return sum_over_workers(add_up, lambda: None) == WORKERS * count * (count - 1) // 2


if __name__ == "__main__":
    if not {"queue": pass_items, "compute": compute}[sys.argv[1]](int(sys.argv[2])):
        sys.exit("the sum is wrong")
    print("done:", sys.argv[2])
