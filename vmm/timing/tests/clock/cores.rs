//! Threads and reclaim share a VM's cores.

use tiervm_units::ClockKind::Emulated;

use crate::rig::{Rig, at, us};

#[test]
fn no_thread_waits_while_there_is_a_core_for_each_in_whatever_order_they_report() {
    let (mut rig, threads) = Rig::of::<4>(Emulated, 4, usize::MAX);
    for (thread, steps) in threads.into_iter().zip([1, 9, 3, 90]).rev() {
        (0..steps).for_each(|_| rig.work(thread, 900 / steps));
    }
    assert_eq!(threads.map(|it| rig.time_of(it)), [at(900); 4]);
    assert_eq!(rig.breakdown().core_wait, us(0));
}

#[test]
fn sixteen_threads_on_two_cores_take_eight_times_as_long_and_no_more_cpu_time() {
    let (mut rig, threads) = Rig::of::<16>(Emulated, 2, usize::MAX);
    for _ in 0..10 {
        threads.into_iter().for_each(|it| rig.work(it, 100));
    }
    assert_eq!(
        threads.map(|it| rig.time_of(it)).iter().max(),
        Some(&at(8000))
    );
    assert_eq!(rig.clock.cpu_time_of(threads[0]), us(1000));
    let times = threads.map(|it| rig.time_of(it) - at(1000));
    assert_eq!(rig.breakdown().core_wait, times.into_iter().sum());
}

#[test]
fn a_core_is_fully_stalled_only_while_no_other_thread_works_on_it() {
    for (asleep, full, other_ends) in [(100, 40, 60), (0, 100, 160)] {
        let (mut rig, [faulting, other]) = Rig::of(Emulated, 1, usize::MAX);
        rig.stall(faulting, 100, [0, 100, asleep]);
        rig.work(other, 60);
        assert_eq!(rig.time_of(other), at(other_ends));
        rig.wait(other, None);
        let cpu = rig.cpus()[0];
        assert_eq!([cpu.some_stalled, cpu.all_stalled], [100, full].map(us));
    }
}

#[test]
fn reclaim_costs_the_guest_time_only_where_it_has_no_core_to_spare() {
    for (cores, lost) in [(3, 0), (2, 50)] {
        let (mut rig, threads) = Rig::of::<2>(Emulated, 2, usize::MAX);
        assert_eq!(rig.clock.reclaim(rig.vm, cores, at(0), us(50)), at(50));
        threads.into_iter().for_each(|it| rig.work(it, 200));
        assert_eq!(threads.map(|it| rig.time_of(it)), [200, 200 + lost].map(at));
        assert_eq!(rig.clock.lost_to_reclaim(rig.vm), us(lost));
    }
}
