// Four threads each hold a lock for 100 ms, and the time that they waited is printed. With the
// argument `deadlock`, two threads take two locks in opposite orders.
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

static CRANE: Mutex<u128> = Mutex::new(0);
static BERTH: Mutex<u128> = Mutex::new(0);

#[inline(never)]
fn take_turn() {
    let start = Instant::now();
    let mut waited = CRANE.lock().unwrap();
    *waited += start.elapsed().as_nanos();
    thread::sleep(Duration::from_millis(100));
}

#[inline(never)]
fn cross(first: &Mutex<u128>, second: &Mutex<u128>, both_hold: &Barrier) {
    let _held = first.lock().unwrap();
    both_hold.wait();
    let _wanted = second.lock().unwrap();
}

fn main() {
    let both_hold = Barrier::new(2);
    thread::scope(|scope| {
        if std::env::args().any(|word| word == "deadlock") {
            scope.spawn(|| cross(&CRANE, &BERTH, &both_hold));
            scope.spawn(|| cross(&BERTH, &CRANE, &both_hold));
        } else {
            for _ in 0..4 {
                scope.spawn(take_turn);
            }
        }
    });
    println!("{}", CRANE.lock().unwrap());
}
