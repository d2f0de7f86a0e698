"""Threads that fight for the interpreter's lock, a queue and an SQLite connection."""

import hashlib
import queue
import sqlite3
import sys
import threading

WORKERS = 6
JOBS = 1500


def main() -> None:
    sys.setswitchinterval(1e-4)
    jobs: queue.Queue[int] = queue.Queue(maxsize=8)
    database = sqlite3.connect(":memory:", check_same_thread=False)
    database.execute("create table digests (job, digest)")
    database_lock = threading.Lock()

    def work() -> None:
        while (job := jobs.get()) >= 0:
            # Hashing this much lets go of the interpreter's lock.
            digest = hashlib.sha256(str(job).encode() * 2048).hexdigest()
            with database_lock:
                database.execute("insert into digests values (?, ?)", (job, digest))

    workers = [threading.Thread(target=work) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    for job in [*range(JOBS), *[-1] * WORKERS]:
        jobs.put(job)
    for worker in workers:
        worker.join()
    print(*database.execute("select * from digests order by job"), sep="\n")


if __name__ == "__main__":
    main()
