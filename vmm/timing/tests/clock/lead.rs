//! No thread gets far ahead of the slowest.

use tiervm_timing::clock::Effect;
use tiervm_units::ClockKind;

use crate::rig::{Rig, SECOND, at, own, us};

/// The most that a thread may lead by as it enters the guest.
const LEAD: u64 = 1000;

#[test]
fn a_thread_beyond_the_lead_is_held_until_the_slowest_is_near() {
    let (mut rig, [fast, slow]) = Rig::emulated();
    rig.work(fast, LEAD);
    assert!(!rig.hold(fast));
    rig.work(fast, 10);
    assert!(rig.hold(fast) && !rig.hold(slow));
    rig.pass(SECOND);
    rig.work(slow, 9);
    assert_eq!(rig.effects(), []);
    rig.work(slow, 1);
    assert_eq!(rig.effects(), [(fast, Effect::Release)]);
    assert!(!rig.hold(fast));
    assert_eq!(rig.time_of(fast), at(LEAD + 10));
}

#[test]
fn a_held_thread_goes_on_when_the_slowest_waits_or_ends() {
    for ends in [false, true] {
        let (mut rig, [fast, slow]) = Rig::emulated();
        rig.work(fast, 5 * LEAD);
        assert!(rig.hold(fast));
        match ends {
            true => rig.clock.end_thread(slow, rig.now),
            false => rig.wait(slow, None),
        }
        assert_eq!(rig.effects(), [(fast, Effect::Release)]);
    }
}

#[test]
fn threads_stay_together_on_a_host_that_favours_one() {
    let (mut rig, [favoured, other]) = Rig::emulated();
    let most = us(LEAD) + rig.clock.allowance(favoured);
    for _ in 0..1000 {
        let next = if rig.hold(favoured) { other } else { favoured };
        assert!(!rig.hold(next));
        let work = own(rig.clock.allowance(next).into());
        rig.clock.add_work(next, work, rig.now);
        assert!(rig.time_of(favoured) - rig.time_of(other) <= most);
    }
    assert!(rig.clock.time() > at(100 * LEAD));
}

#[test]
fn a_thread_reports_less_often_when_it_is_alone() {
    let (mut rig, [thread, other]) = Rig::emulated();
    let together = rig.clock.allowance(thread);
    rig.wait(other, None);
    assert!(together <= us(LEAD) && rig.clock.allowance(thread) > together);
}

#[test]
fn another_vm_holds_a_thread_back_until_it_halts() {
    let (mut rig, [thread]) = Rig::emulated();
    let vm = rig.clock.add_vm(1);
    let slow = rig.clock.add_thread(vm, at(0), rig.now);
    rig.work(thread, 5 * LEAD);
    assert!(rig.hold(thread));
    assert_eq!(rig.effects(), [(slow, Effect::Release)]);

    rig.clock.halt(vm, rig.now);
    assert_eq!(
        rig.effects(),
        [(slow, Effect::Release), (thread, Effect::Release)]
    );
    let late = rig.clock.add_thread(vm, at(0), rig.now);
    assert!(rig.clock.has_ended(slow) && rig.clock.has_ended(late));
}

#[test]
fn a_pause_holds_every_thread_and_is_no_overhead() {
    let (mut rig, [thread]) = Rig::emulated();
    rig.clock.set_paused(true, rig.now);
    assert_eq!(rig.effects(), [(thread, Effect::Interrupt)]);
    assert!(rig.hold(thread));
    rig.pass(SECOND);
    rig.clock.set_paused(false, rig.now);
    assert_eq!(rig.effects(), [(thread, Effect::Release)]);
    assert_eq!(rig.clock.time(), at(0));
    assert_eq!(rig.breakdown().overhead, us(0));
}

#[test]
fn one_seat_goes_to_whichever_thread_is_furthest_behind() {
    let (mut rig, [first, second, third]) = Rig::of(ClockKind::Emulated, 8, 1);
    assert!(!rig.hold(first) && rig.hold(second) && rig.hold(third));
    for (thread, work, next) in [
        (first, 300, second),
        (second, 200, third),
        (third, 400, second),
    ] {
        rig.work(thread, work);
        assert!(rig.hold(thread));
        assert_eq!(rig.effects(), [(next, Effect::Release)]);
    }
}

#[test]
fn a_thread_that_is_woken_stays_blocked_until_it_has_the_seat() {
    let (mut rig, [waiter, waker]) = Rig::of(ClockKind::Emulated, 8, 1);
    rig.wait(waiter, None);
    assert_eq!(rig.effects(), [(waker, Effect::Release)]);
    rig.wake(waiter, 0);
    assert!(rig.effects().is_empty() && rig.clock.is_blocked(waiter));
    rig.clock.end_thread(waker, rig.now);
    assert_eq!(rig.effects(), [(waiter, Effect::Unblock)]);
}
