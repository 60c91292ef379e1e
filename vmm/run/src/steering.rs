//! What a run does with the requests of `top` and `ctl`.

use std::sync::mpsc::Sender;
use std::time::Duration;

use serde_json::{Value, json};
use tiervm_profile::ChosenPolicy;
use tiervm_results::Change;

use crate::control::{Reply, Request};
use crate::ending::Ending;
use crate::session::Session;

/// No idle time is skipped for this long after a request, since more may follow.
const ATTENTION: Duration = Duration::from_secs(5);

/// The rest of an accepted request, which gives its reply.
type Work = Box<dyn FnOnce() -> Value + Send>;

impl Session {
    pub(super) fn steer(&mut self, request: &Request, client: Sender<Reply>) {
        // `top` looks at every run, and must not slow the long ones.
        if !matches!(request, Request::Stats { .. }) || self.started.elapsed() < ATTENTION {
            self.time.hold_idle_for(ATTENTION);
        }
        let work = self.accept(request);
        // A reclaim can take seconds, in which signals and the timeout must still be heard.
        let (to_client, thread) = (client.clone(), std::thread::Builder::new());
        if let Err(error) = thread.spawn(move || to_client.send(work.map(|work| work()))) {
            let _ = client.send(Err(format!(
                "the run could not start a thread ({error}); raise `ulimit -u`"
            )));
        }
    }

    fn accept(&mut self, request: &Request) -> Result<Work, String> {
        let mut work: Work = Box::new(|| json!({}));
        match request {
            Request::Stats { vm } => {
                let stats = self.stats(vm.as_deref())?;
                return Ok(Box::new(|| stats));
            }
            &Request::Reclaim { ref vm, bytes } => {
                let memory = self.vms[self.running(vm.as_deref())?].memory.clone();
                work = Box::new(move || json!({ "reclaimed_bytes": memory.reclaim(bytes) }));
            }
            Request::Set { vm, assignments } => {
                self.set(self.running(vm.as_deref())?, assignments)?
            }
            Request::Warm => {
                let done = self.warm_now()?;
                work = Box::new(move || {
                    done.recv().ok();
                    json!({})
                });
            }
            Request::Pause => {
                self.time.pause();
                self.is_paused = true;
            }
            Request::Resume => {
                self.time.resume();
                self.is_paused = false;
            }
            Request::Stop => self.end_all(Ending::stopped_by_ctl()),
        }
        let seconds = self.time.now().seconds();
        self.changes.push(Change {
            seconds,
            request: json!(request),
        });
        Ok(work)
    }

    fn stats(&self, only: Option<&str>) -> Reply {
        let only = only.map(|name| self.find(name)).transpose()?;
        let profile = self.steered.as_ref().unwrap_or(&self.plan.profile);
        let describe = |index: usize| -> Value {
            let (vm, snapshot) = (&self.vms[index], self.vms[index].snapshot());
            let pressure_text = snapshot.pressure.to_string();
            let mut stats = json!(vm.meter.record(snapshot));
            stats["pressure_text"] = pressure_text.into();
            stats["command"] = self.plan.jobs[index].shown().into();
            stats["status"] = json!(vm.end.as_ref().map(|end| end.ending.status));
            stats["profile"] = profile.to_json(&profile.vms[index]);
            stats
        };
        let chosen = (0..self.vms.len()).filter(|index| only.is_none_or(|only| only == *index));
        let vms: Vec<Value> = chosen.map(describe).collect();
        Ok(json!({ "paused": self.is_paused, "vms": vms }))
    }

    fn find(&self, name: &str) -> Result<usize, String> {
        let names = self.names();
        names
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                format!(
                    "this run has no VM named {name:?}; {}",
                    tiervm_settings::suggest(name, &names)
                )
            })
    }

    fn names(&self) -> Vec<&str> {
        self.plan
            .profile
            .vms
            .iter()
            .map(|vm| vm.name.as_str())
            .collect()
    }

    /// The VM with this name, or the only one.
    fn running(&self, name: Option<&str>) -> Result<usize, String> {
        let index = match (name, &self.names()[..]) {
            (Some(name), _) => self.find(name)?,
            (None, [_]) => 0,
            (None, names) => {
                return Err(format!(
                    "this run has several VMs; give --vm one of {}",
                    names.join(", ")
                ));
            }
        };
        match self.vms[index].end {
            Some(_) => Err(format!("VM {} has ended", self.names()[index])),
            None => Ok(index),
        }
    }

    /// Replaces the VM's policy with one built from the changed keys.
    fn set(&mut self, index: usize, assignments: &[String]) -> Result<(), String> {
        let is_of_policy = |text: &&String| text.trim_start().to_lowercase().starts_with("policy.");
        if let Some(other) = assignments.iter().find(|text| !is_of_policy(text)) {
            return Err(format!(
                "cannot apply {other:?}: only policy.KEY=VALUE can change during a run"
            ));
        }
        if self.plan.profile.vms[index].is_client {
            return Err("a client has no policy; give --vm a server's name".into());
        }
        let draft = self
            .plan
            .draft
            .with_for_vm(index, assignments)
            .map_err(|error| error.to_string())?;
        let profile = draft
            .resolve(self.plan.profile.guest)
            .map_err(|error| error.to_string())?;
        if profile
            .dram_cache
            .or(self.plan.profile.dram_cache)
            .is_some()
        {
            return Err("`memory-mode` is set when the machine starts; start another run".into());
        }
        let policy = profile.vms[index].policy();
        let ChosenPolicy::BuiltIn(policy) = policy.map_err(|error| error.to_string())? else {
            return Err(
                "a running VMM starts no programs; give an external policy's keys to `tiervm run`"
                    .into(),
            );
        };
        self.vms[index].memory.configure(policy);
        (self.plan.draft, self.steered) = (draft, Some(profile));
        Ok(())
    }
}
