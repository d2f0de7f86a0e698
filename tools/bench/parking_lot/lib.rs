//! parking_lot's locks for C++. locks.hpp owns their memory and keeps lock and unlock paired.
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use std::mem::{forget, transmute, ManuallyDrop};

/// Whether the locks have the sizes and the states that locks.hpp takes them to have.
#[no_mangle]
pub unsafe extern "C" fn parking_lot_layout_is_known() -> bool {
    let held = Mutex::new(());
    forget(held.lock());
    transmute::<_, u8>(held) == 1
        && transmute::<_, u8>(Mutex::new(())) == 0
        && transmute::<_, usize>(Condvar::new()) == 0
        && transmute::<_, usize>(RwLock::new(())) == 0
}

#[no_mangle]
pub extern "C" fn parking_lot_lock(mutex: &Mutex<()>) {
    forget(mutex.lock());
}

#[no_mangle]
pub unsafe extern "C" fn parking_lot_unlock(mutex: &Mutex<()>) {
    mutex.force_unlock();
}

#[no_mangle]
pub unsafe extern "C" fn parking_lot_wait(condition: &Condvar, mutex: &Mutex<()>) {
    // A guard is a reference to its mutex. Debian 12's version cannot make one for a held lock.
    let mut guard: ManuallyDrop<MutexGuard<()>> = transmute(mutex);
    condition.wait(&mut guard);
}

#[no_mangle]
pub extern "C" fn parking_lot_notify_one(condition: &Condvar) {
    condition.notify_one();
}

#[no_mangle]
pub extern "C" fn parking_lot_notify_all(condition: &Condvar) {
    condition.notify_all();
}

#[no_mangle]
pub extern "C" fn parking_lot_write(lock: &RwLock<()>) {
    forget(lock.write());
}

#[no_mangle]
pub unsafe extern "C" fn parking_lot_end_write(lock: &RwLock<()>) {
    lock.force_unlock_write();
}

#[no_mangle]
pub extern "C" fn parking_lot_read(lock: &RwLock<()>) {
    forget(lock.read());
}

#[no_mangle]
pub unsafe extern "C" fn parking_lot_end_read(lock: &RwLock<()>) {
    lock.force_unlock_read();
}
