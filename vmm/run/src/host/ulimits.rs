//! The limits that a shell or a batch system has put on this process.

use rustix::process::{Resource, getrlimit};

use super::room::overcommit_is_strict;

/// A resource, its flag for `ulimit`, and the size of that command's unit.
type Ulimit = (Resource, char, u64);

const ADDRESS_LIMITS: [Ulimit; 2] = [(Resource::As, 'v', 1024), (Resource::Data, 'd', 1024)];
const CAUSES_OF_ERRORS: [(i32, &[Ulimit]); 4] = [
    (libc::ENOMEM, &ADDRESS_LIMITS),
    // A thread's stack is memory too.
    (
        libc::EAGAIN,
        &[
            (Resource::Nproc, 'u', 1),
            ADDRESS_LIMITS[0],
            ADDRESS_LIMITS[1],
        ],
    ),
    (libc::EMFILE, &[(Resource::Nofile, 'n', 1)]),
    (libc::EFBIG, &[(Resource::Fsize, 'f', 1024)]),
];

/// Adds to the message of a failure the limits that can have caused it, with the remedy.
pub struct Suspects(Vec<(String, String)>);

impl Suspects {
    /// Before the VMM is confined, which hides its limits.
    pub fn gather() -> Self {
        let remedy = |(error, limits): &(i32, &[Ulimit])| {
            let set = limits.iter().filter_map(|(resource, flag, unit)| {
                let limit = getrlimit(*resource).current? / unit;
                Some(format!("`ulimit -{flag}`, which is {limit}"))
            });
            let mut set = Vec::from_iter(set);
            if matches!(*error, libc::ENOMEM | libc::EAGAIN) && overcommit_is_strict() {
                set.push("vm.overcommit_ratio, since overcommit is strict here".into());
            }
            let remedy = format!(
                "; a limit is the likely cause, so raise {}",
                set.join(", or ")
            );
            (!set.is_empty()).then(|| (format!("(os error {error})"), remedy))
        };
        Self(CAUSES_OF_ERRORS.iter().filter_map(remedy).collect())
    }

    pub fn blame(&self, message: &mut String) {
        let remedy = self.0.iter().find(|(error, _)| message.contains(error));
        message.extend(remedy.map(|(_, remedy)| remedy.as_str()));
    }
}
