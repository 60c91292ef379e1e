//! The Landlock rules.

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, NetPort, PathBeneath,
    PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope,
};

use super::{Error, Reach, every_thread};

/// Later versions add only device requests, which the seccomp filter limits more finely.
const RIGHTS: ABI = ABI::V4;

pub fn limit(needs: &[Reach]) -> Result<(), Error> {
    // The first version forbids every rename into another folder, which programs need.
    let mut rules = Ruleset::default()
        .set_compatibility(CompatLevel::SoftRequirement)
        .handle_access(AccessFs::Refer)?
        .set_compatibility(CompatLevel::BestEffort)
        .handle_access(AccessFs::from_all(RIGHTS))?
        .handle_access(AccessNet::from_all(RIGHTS))?
        .scope(Scope::AbstractUnixSocket)?
        .create()?;
    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let write: BitFlags<AccessFs> = AccessFs::from_all(RIGHTS)
        & !(AccessFs::Execute | AccessFs::MakeChar | AccessFs::MakeBlock);
    for reach in needs {
        let readable = reach.readable.iter().map(|path| (path, read));
        for (path, rights) in readable.chain(reach.writable.iter().map(|path| (path, write))) {
            // What has gone since the guest started needs no rule.
            let Ok(opened) = PathFd::new(path) else {
                continue;
            };
            rules = rules.add_rule(PathBeneath::new(&opened, rights))?;
            // A network file system forgets an inode that nobody holds, and the rule with it.
            std::mem::forget(opened);
        }
        for &port in &reach.ports {
            rules = rules.add_rule(NetPort::new(port, AccessNet::from_all(RIGHTS)))?;
        }
    }
    // A client may bind to whichever port is free before it connects.
    rules = rules.add_rule(NetPort::new(0, AccessNet::BindTcp))?;
    match rules.into() {
        Some(rules) => every_thread::restrict(rules).map_err(Error::Thread),
        None => Ok(()),
    }
}
