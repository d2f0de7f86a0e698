// Four threads each hold a lock for 100 ms, and print what they waited as turns.hpp does. With the
// argument `deadlock`, two threads take two locks in opposite orders.
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

static CRANE: Mutex<[i64; 2]> = Mutex::new([0, 0]);
static BERTH: Mutex<[i64; 2]> = Mutex::new([0, 0]);

fn time_awake() -> i64 {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    figures.split(' ').take(2).map(|figure| figure.parse().unwrap_or(0)).sum()
}

fn samples_taken() -> Option<i64> {
    let sampler = std::fs::read_to_string("sampler").ok()?;
    let status = std::fs::read_to_string(format!("/proc/{}/status", sampler.trim())).ok()?;
    let mut words = status.split_whitespace();
    words.find(|word| *word == "voluntary_ctxt_switches:")?;
    words.next()?.parse().ok()
}

fn sleep_until_sampled() {
    let enough = samples_taken().map(|before| before + 4);
    thread::sleep(Duration::from_millis(100));
    while samples_taken() < enough {
        thread::sleep(Duration::from_millis(100));
    }
}

#[inline(never)]
fn take_turn(all_start: &Barrier) {
    all_start.wait();
    let (awake, start) = (time_awake(), Instant::now());
    let mut totals = CRANE.lock().unwrap();
    let waited = start.elapsed().as_nanos() as i64;
    totals[0] += waited;
    totals[1] += waited - (time_awake() - awake);
    sleep_until_sampled();
}

#[inline(never)]
fn cross(first: &Mutex<[i64; 2]>, second: &Mutex<[i64; 2]>, both_hold: &Barrier) {
    let _held = first.lock().unwrap();
    both_hold.wait();
    let _wanted = second.lock().unwrap();
}

fn main() {
    let both_hold = Barrier::new(2);
    let all_start = Barrier::new(4);
    thread::scope(|scope| {
        if std::env::args().any(|word| word == "deadlock") {
            scope.spawn(|| cross(&CRANE, &BERTH, &both_hold));
            scope.spawn(|| cross(&BERTH, &CRANE, &both_hold));
        } else {
            for _ in 0..4 {
                scope.spawn(|| take_turn(&all_start));
            }
        }
    });
    println!("{:?}", CRANE.lock().unwrap());
}
