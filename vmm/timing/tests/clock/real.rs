//! The real clock shows the wall's time, and its delays are stalls.

use tiervm_timing::Span;
use tiervm_timing::clock::{Effect, Owner, Wake, Work};
use tiervm_units::ClockKind;

use crate::rig::{Rig, SECOND, at, stall, us};

#[test]
fn every_thread_shows_the_walls_time_and_none_is_held() {
    let (mut rig, [busy, other]) = Rig::new(ClockKind::Real);
    let alarm = rig.alarm(200, Owner::Emulator);
    rig.work(busy, SECOND);
    rig.pass(250);
    assert_eq!([busy, other].map(|it| rig.time_of(it)), [at(250); 2]);
    assert!(!rig.hold(busy));
    assert_eq!(rig.ring(&[]), [alarm]);
}

#[test]
fn a_sleep_is_never_skipped() {
    let (mut rig, [thread]) = Rig::new(ClockKind::Real);
    rig.clock.allow_skipping();
    rig.wait(thread, Some(SECOND));
    assert_eq!(rig.skip(), at(0));
    assert_eq!(rig.clock.next_advance(rig.now), Some(rig.wall_in(SECOND)));
    rig.pass(SECOND);
    assert_eq!(rig.effects(), [(thread, Effect::Unblock)]);
    assert_eq!(rig.end_wait(thread, Some(SECOND)), Wake::TimedOut);
}

#[test]
fn delays_are_sat_through_once() {
    let (mut rig, [thread]) = Rig::new(ClockKind::Real);
    let work = Work {
        own: Span::us(500.0),
        tier_delay: Span::us(30.0),
        ..Work::default()
    };
    rig.clock.add_work(thread, work, rig.now);
    rig.clock.steal(rig.vm, Span::us(12.0), rig.now);
    assert_eq!(rig.effects(), [(thread, Effect::Interrupt)]);
    assert_eq!(rig.clock.take_stall(thread), Span::us(42.0));
    assert_eq!(rig.clock.take_stall(thread), Span::ZERO);
}

#[test]
fn a_fault_costs_what_it_really_took() {
    let (mut rig, [thread]) = Rig::new(ClockKind::Real);
    let began = rig.clock.fault_begins(thread, Span::ZERO, rig.now);
    rig.pass(90);
    let (who, walls) = ((rig.vm, Some(thread)), [rig.now, rig.wall_in(10)]);
    (rig.clock).fault_ends(who, &stall(began, 50, [0, 25, 0]), walls);
    assert_eq!(rig.clock.tier_delay_of(thread), us(100));
    assert_eq!(rig.cpus()[0].in_io, us(50));
}
