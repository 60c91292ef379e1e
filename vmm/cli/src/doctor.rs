//! `tiervm doctor`: what this host can do, and the remedy for what it cannot.

use tiervm_process::output::print;
use tiervm_process::{HOST, Outcome, with_causes};
use tiervm_run::{host, linux_guest};
use tiervm_settings::round_size;

/// The first with write protection of shared memory through userfaultfd.
const OLDEST_KERNEL: (u32, u32) = (5, 19);

/// What was found, or the cause and the remedy.
type Finding = Result<String, String>;

pub fn run() -> Outcome {
    let host = host::describe();
    let kvm = tiervm_host::kvm::open().map_err(|error| with_causes(&error));
    let userfaultfd = tiervm_memory::check_host().map_err(|error| with_causes(&error));
    let needed = [
        ("kernel", check_kernel(&host.kernel)),
        (
            "KVM",
            kvm.map(|_| host.kvm.clone().unwrap_or("/dev/kvm".into())),
        ),
        (
            "userfaultfd",
            userfaultfd.map(|()| "with write protection".into()),
        ),
    ];
    let tracker = match tiervm_memory::check_hardware_tracker() {
        Ok(()) => Ok("through the idle-page bitmap".into()),
        Err(why) => Err(format!("{why}; the software tracker serves instead")),
    };
    let for_linux = linux_guest::facts();

    let unknown = || "unknown".to_owned();
    let mut report = format!(
        "{}, {} CPUs, {}\n\nNeeded by every run\n",
        host.cpu.unwrap_or_else(unknown),
        host.cpus.map_or_else(unknown, |count| count.to_string()),
        host.memory_bytes.map_or_else(unknown, round_size),
    );
    report.extend(needed.iter().map(|(name, finding)| line(name, finding)));
    report += "\nNeeded for right timing on the real clock\n";
    let conditions = host::timing::conditions();
    report.extend(conditions.iter().map(|it| line(it.name, &it.found)));
    report += "\nOptional\n";
    report += &line("hardware tracker", &tracker);
    report.extend(for_linux.iter().map(|fact| line(fact.name, &fact.found)));
    let is_ready = needed.iter().all(|(_, finding)| finding.is_ok());
    report += match is_ready {
        true => {
            "\nThis host can run tiervm. Try: tiervm run --profile google-zswap --workload kv\n"
        }
        false => "\nAs it is, this host can run tiervm only with --nested.\n",
    };
    print(&report)?;
    Ok(if is_ready { 0 } else { HOST })
}

fn line(name: &str, finding: &Finding) -> String {
    let (mark, text) = match finding {
        Ok(found) => ("yes", found),
        Err(remedy) => ("no", remedy),
    };
    format!("  {mark:<4}{name:<18}{text}\n")
}

fn check_kernel(release: &str) -> Finding {
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|part| part.parse().ok());
    let (major, minor) = OLDEST_KERNEL;
    match numbers.next().flatten().zip(numbers.next().flatten()) {
        Some(version) if version >= OLDEST_KERNEL => Ok(format!("Linux {release}")),
        _ => Err(format!(
            "Linux {release} is older than {major}.{minor}, the first that can write-protect guest \
             memory; use a newer kernel, or run with --nested"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernels_are_compared_by_number() {
        for release in ["5.19.0", "5.19-rc1", "6.1.0-18-amd64", "10.0"] {
            assert!(check_kernel(release).is_ok(), "{release}");
        }
        for release in ["5.18.19", "5.4.0-150-generic", "4.20"] {
            assert!(
                check_kernel(release)
                    .unwrap_err()
                    .contains("older than 5.19")
            );
        }
    }
}
