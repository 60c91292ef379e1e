//! Emulated time is the work plus the stated delays, whatever the host costs.

use tiervm_timing::clock::{Clock, ClockKind, Effect};
use tiervm_timing::{Span, Wall};
use tiervm_units::EmulatedInstant;

use crate::assert_near;
use crate::clock_page::ClockPage;
use crate::host::{EPT, Machine, Op, Run, SHADOW_PAGING, Script, run};

/// Each cost of the two hosts with each of the other's, with cores to spare and without.
fn machines() -> Vec<Machine> {
    let mixed = |exits: Machine, faults: Machine| Machine {
        exit: exits.exit,
        ..faults
    };
    let quiet = [
        EPT,
        SHADOW_PAGING,
        mixed(EPT, SHADOW_PAGING),
        mixed(SHADOW_PAGING, EPT),
    ];
    let busy = [EPT, SHADOW_PAGING].map(|it| Machine { stolen: 0.3, ..it });
    quiet.into_iter().chain(busy).collect()
}

fn program(ops: &[Op], times: usize) -> Script {
    (ops.to_vec(), times)
}

fn ms(time: EmulatedInstant) -> f64 {
    time.seconds() * 1e3
}

fn mean_end(run: &Run) -> f64 {
    run.threads.iter().map(|it| ms(it.ended)).sum::<f64>() / run.threads.len() as f64
}

fn gaps(readings: &[EmulatedInstant]) -> Vec<u64> {
    let gaps = readings
        .windows(2)
        .map(|pair| pair[1].0.checked_sub(pair[0].0));
    let mut gaps: Vec<u64> = gaps
        .collect::<Option<_>>()
        .expect("the clock ran backwards");
    gaps.sort_unstable();
    gaps
}

#[test]
fn exits_and_stolen_time_are_left_out() {
    for machine in machines() {
        for (work, times) in [(50.0, 10_000), (500_000.0, 1)] {
            let script = program(&[Op::Work(Span::us(work)), Op::SystemCall], times);
            let run = run(machine, vec![script]);
            assert_near(mean_end(&run), 500.0, 0.01, (machine, work));
            let own_work = run.breakdown.own_work.as_secs_f64();
            assert_near(own_work, 0.5, 0.01, (machine, work));
        }
    }
}

#[test]
fn a_fault_takes_the_profiles_latency_and_not_the_hosts() {
    for machine in machines() {
        for (work, latency, times) in [
            (0.0, 9.0, 50_000),
            (10.0, 4.0, 500_000),
            (100.0, 80.0, 20_000),
        ] {
            let ops = [Op::Work(Span::us(work)), Op::Fault(Span::us(latency))];
            let run = run(machine, vec![program(&ops, times)]);
            let truth = (work + latency) * times as f64 / 1e3;
            assert_near(mean_end(&run), truth, 0.04, (machine, work, latency));
        }
    }
}

#[test]
fn the_hosts_cost_of_a_fault_is_found() {
    for machine in [EPT, SHADOW_PAGING] {
        let ops = [Op::Work(Span::us(10.0)), Op::Fault(Span::us(4.0))];
        let steady = run(machine, vec![program(&ops, 50_000)]);
        let floor = Span::from(steady.breakdown.fault_floor.unwrap()) - Span::us(3.0);
        // The truth drifts by this much.
        assert_near(floor.as_ns(), machine.pager_fault.as_ns(), 0.2, machine);
    }
}

#[test]
fn minor_faults_are_left_out() {
    for machine in machines() {
        for (work, times) in [(2.0, 3_000_000), (20.0, 200_000)] {
            let ops = [Op::Work(Span::us(work)), Op::MinorFault];
            let run = run(machine, vec![program(&ops, times)]);
            assert_eq!(run.breakdown.minor_faults, times as u64);
            assert_near(
                mean_end(&run),
                work * times as f64 / 1e3,
                0.04,
                (machine, work),
            );
        }
    }
}

#[test]
fn each_of_many_threads_has_a_core_to_itself_and_none_runs_ahead() {
    for host in [EPT, SHADOW_PAGING] {
        for threads in [2, 8, 32] {
            // The host has two cores.
            let stolen = 1.0 - 2.0 / threads as f64;
            let times = 64_000 / threads;
            let ops = [Op::Work(Span::us(50.0)), Op::Fault(Span::us(9.0))];
            let run = run(
                Machine { stolen, ..host },
                vec![program(&ops, times); threads],
            );
            assert_near(mean_end(&run), 0.059 * times as f64, 0.04, (host, threads));
            assert!(run.greatest_lead < Span::ms(3.0), "{:?}", run.greatest_lead);
        }
    }
}

#[test]
fn a_thread_that_is_woken_is_never_behind_its_waker() {
    // The second thread is at times asleep when it is woken, and at times not there yet.
    for (machine, late) in machines()
        .into_iter()
        .flat_map(|it| [(it, 0.0), (it, 150.0)])
    {
        let slow = [Op::Work(Span::us(100.0)), Op::Fault(Span::us(700.0))];
        let first = [&slow[..], &[Op::ReadClock, Op::Wake(1), Op::Wait]].concat();
        let second = [
            Op::Work(Span::us(late)),
            Op::Wait,
            Op::ReadClock,
            Op::Wake(0),
        ];
        let run = run(machine, vec![program(&first, 500), program(&second, 500)]);
        let (wakes, woken) = (&run.threads[0].readings, &run.threads[1].readings);
        assert_eq!((wakes.len(), woken.len()), (500, 500));
        assert!(wakes.iter().zip(woken).all(|(wake, woken)| wake <= woken));
        assert_near(mean_end(&run), 400.0, 0.03, (machine, late));
    }
}

#[test]
fn sleepers_wake_at_their_deadlines_beside_a_busy_thread_and_alone() {
    for machine in machines() {
        let sleeper = program(&[Op::Sleep(Span::ms(7.0)), Op::ReadClock], 40);
        let worker = program(&[Op::Work(Span::ms(100.0))], 1);
        let run = run(machine, vec![sleeper, worker]);
        let gaps = gaps(&run.threads[0].readings);
        assert!(gaps[0] >= 7_000_000 && gaps[38] < 7_001_000, "{gaps:?}");
        assert_near(run.breakdown.idle.as_secs_f64(), 0.18, 0.01, machine);
    }
}

#[test]
fn faults_stay_out_of_the_tail_of_short_requests() {
    for machine in [EPT, SHADOW_PAGING] {
        let request = [Op::Work(Span::ns(500.0)), Op::ReadClock];
        let ops = [&[Op::MinorFault][..], &request.repeat(20)].concat();
        let run = run(machine, vec![(ops, 30_000)]);
        assert_near(mean_end(&run), 300.0, 0.12, machine);
        let gaps = gaps(&run.threads[0].readings);
        let p99 = gaps[gaps.len() * 99 / 100];
        assert!(p99 <= 2_000, "{p99} on {machine:?}");
    }
}

#[test]
fn long_requests_that_fault_read_their_work_and_latency() {
    for machine in machines() {
        let work = Op::Work(Span::us(10.0));
        let ops = [
            work,
            Op::MinorFault,
            work,
            Op::Fault(Span::us(9.0)),
            Op::ReadClock,
        ];
        let run = run(machine, vec![program(&ops, 200_000)]);
        let gaps = gaps(&run.threads[0].readings);
        let mean = gaps.iter().sum::<u64>() as f64 / gaps.len() as f64;
        assert_near(mean, 29_000.0, 0.04, machine);
    }
}

#[test]
fn the_profiles_memory_may_be_quicker_than_the_hosts_or_slower() {
    for (machine, scale) in machines().into_iter().flat_map(|it| [(it, 0.3), (it, 4.0)]) {
        let machine = Machine { scale, ..machine };
        let work = Op::Work(Span::us(200.0));
        let sleep = Op::Sleep(Span::us(100.0));
        for (ops, asleep) in [
            (&[work][..], 0.0),
            (&[work, Op::ReadClock], 0.0),
            (&[work, sleep], 0.1),
            (&[work, Op::ReadClock, sleep], 0.1),
        ] {
            let run = run(machine, vec![program(ops, 10_000)]);
            let truth = 10_000.0 * (0.2 * scale + asleep);
            assert_near(mean_end(&run), truth, 0.015, (machine, ops));
        }
    }
}

#[test]
fn a_thread_that_starts_during_a_scan_shows_the_wall_on_the_real_clock() {
    let mut clock = Clock::new(ClockKind::Real, EPT.as_measured(), Wall::ORIGIN);
    let (vm, now) = (clock.add_vm(), Wall::ORIGIN + Span::ms(1000.0));
    let thread = clock.add_thread(vm, EmulatedInstant::START, now);
    clock.expect_minor_faults(vm, now);
    clock.start_thread(thread, now);
    let mut page = ClockPage::default();
    for (_, effect) in clock.effects() {
        if let Effect::Show { anchor, time, rate } = effect {
            page.show(anchor, time, rate);
        }
    }
    assert_eq!(page.read(now), Some(EmulatedInstant(1_000_000_000)));
}

#[test]
fn the_emulated_clock_alone_holds_threads_until_the_last_long_scan_has_ended() {
    for (kind, holds) in [(ClockKind::Emulated, true), (ClockKind::Real, false)] {
        let now = Wall::ORIGIN;
        let mut clock = Clock::new(kind, EPT.as_measured(), now);
        let vm = clock.add_vm();
        let thread = clock.add_thread(vm, EmulatedInstant::START, now);
        clock.start_thread(thread, now);
        clock.begin_long_scan(now);
        clock.begin_long_scan(now);
        clock.end_long_scan();
        assert_eq!(clock.must_hold(thread), holds);
        clock.end_long_scan();
        assert!(!clock.must_hold(thread));
    }
}

#[test]
fn faults_are_still_left_out_once_samples_have_grown_rare() {
    for machine in machines() {
        for (work, times) in [(8.0, 800_000), (40.0, 200_000)] {
            let ops = [Op::Work(Span::us(work)), Op::MinorFault];
            let run = run(machine, vec![program(&ops, times)]);
            let truth = work * times as f64 / 1e3;
            assert_near(mean_end(&run), truth, 0.04, (machine, work));
            assert!((run.breakdown.samples as f64) < truth);
        }
    }
}
