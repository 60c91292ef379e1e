//! The file of `run --vms`: several VMs that share one profile's DRAM and tiers.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use tiervm_settings::{Entry, SettingError, Settings, Table, Value};

use super::draft::{Draft, VmDraft, assign};
use super::keys::read_format;
use super::{DEFAULT_PROFILE, Error, shipped};
use crate::job::Job;

const MOST_VMS: usize = 64;
const JOB_KEYS: [&str; 6] = ["command", "workload", "args", "share", "read", "port"];
const VM_KEYS: [&str; 7] = [
    "name",
    "memory",
    "visible_cpus",
    "priority",
    "dram_limit",
    "huge_pages",
    "client",
];

pub struct VmList {
    pub draft: Draft,
    /// In the order of the draft's VMs.
    pub jobs: Vec<Job>,
}

impl VmList {
    /// `profile` replaces the one that the file names.
    pub fn load(path: &Path, profile: Option<&Path>) -> Result<Self, Error> {
        Self::read(Table::load(path)?, path, profile)
    }

    pub(super) fn read(
        mut root: Table,
        path: &Path,
        profile: Option<&Path>,
    ) -> Result<Self, Error> {
        let tables = root.take_all("vm");
        root.refuse_other_tables(&["vm"])?;
        let (named, _) = root.read("", |keys| {
            read_format(keys)?;
            keys.text("profile", DEFAULT_PROFILE, "")
        })?;
        if !(1..=MOST_VMS).contains(&tables.len()) {
            let problem = format!("{} lists {} VMs", path.display(), tables.len());
            return Err(Error::new(
                problem,
                format!("give it 1 to {MOST_VMS} [[vm]] tables"),
            ));
        }
        let mut draft = match profile {
            Some(profile) => Draft::load(profile),
            None if shipped::find(&named).is_some() => Draft::load(named),
            None => Draft::load(path.parent().unwrap_or(path).join(named)),
        }?;
        let base = draft.vms.remove(0);
        let mut jobs = Vec::new();
        for (number, table) in (1..).zip(tables) {
            let (vm, job) = read_vm(table, number, base.clone())?;
            draft.vms.push(vm);
            jobs.push(job);
        }
        Ok(Self { draft, jobs })
    }
}

fn read_vm(mut table: Table, number: usize, mut vm: VmDraft) -> Result<(VmDraft, Job), Error> {
    let (tracker, policy) = (table.take("tracker")?, table.take("policy")?);
    table.refuse_other_tables(&["tracker", "policy"])?;
    if let Some(origin) = table.origin.clone() {
        let value = Value::Text(format!("vm{number}"));
        vm.vm.set(Entry {
            key: "name".into(),
            value,
            origin,
        });
    }
    let mut own = Table {
        origin: table.origin.clone(),
        ..Table::default()
    };
    own.entries = VM_KEYS.iter().filter_map(|key| table.unset(key)).collect();
    overlay(&mut vm.vm, own);
    if let Some(entry) = tracker.entries.iter().chain(&policy.entries).next() {
        vm.refuse_if_client(&entry.origin)?;
    }
    overlay(&mut vm.tracker, tracker);
    overlay(&mut vm.policy, policy);
    if let Some(entry) = table
        .entries
        .iter()
        .find(|entry| !JOB_KEYS.contains(&entry.key.as_str()))
    {
        let error = SettingError::unknown(&entry.key, &[&VM_KEYS[..], &JOB_KEYS].concat());
        return Err(table.locate("vm", error));
    }
    Ok((vm, table.read("vm", read_job)?.0))
}

fn overlay(base: &mut Table, mut own: Table) {
    own.entries.sort_by_key(|entry| entry.key != "kind");
    own.entries
        .into_iter()
        .for_each(|entry| assign(base, entry));
    base.tables.extend(own.tables);
    base.origin = own.origin.or(base.origin.take());
}

fn read_job(keys: &mut Settings) -> Result<Job, SettingError> {
    let (workload, words) = if keys.has("workload") {
        keys.refuse("command", "the VM runs a workload")?;
        let workload = keys.choice("workload", "", tiervm_workloads::NAMES, "")?;
        (Some(workload.to_owned()), keys.texts("args", &[], "")?)
    } else {
        keys.refuse("args", "a command holds its own arguments")?;
        (None, keys.texts("command", &[], "")?)
    };
    if workload.is_none() && words.is_empty() {
        let remedy = r#"add command = ["./program", "argument"], or workload = "kv""#;
        return Err(SettingError::new(
            "command",
            "the VM has nothing to run",
            remedy,
        ));
    }
    let folders = |keys: &mut Settings, key| {
        (keys.texts(key, &[], "")).map(|paths| paths.into_iter().map(PathBuf::from).collect())
    };
    let port = |number: u64| {
        let error =
            || SettingError::new("port", format!("{number} is no port"), "write 1 to 65535");
        u16::try_from(number)
            .ok()
            .filter(|port| *port > 0)
            .ok_or_else(error)
    };
    Ok(Job {
        workload,
        words: words.into_iter().map(OsString::from).collect(),
        shares: folders(keys, "share")?,
        reads: folders(keys, "read")?,
        ports: keys
            .integers("port", &[], "")?
            .into_iter()
            .map(port)
            .collect::<Result<_, _>>()?,
    })
}
