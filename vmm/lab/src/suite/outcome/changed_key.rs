//! A key that another version of tiervm has resolved differently.

use std::collections::BTreeMap;

use tiervm_results::ProfileKeys;

/// A profile key whose value in a run is not the one that the run's cell has now.
pub struct ChangedKey {
    pub key: String,
    was: Option<String>,
    now: Option<String>,
}

impl ChangedKey {
    pub(super) fn between(was: &ProfileKeys, now: &ProfileKeys) -> Vec<Self> {
        let [was, now] = [was, now].map(|profile| BTreeMap::from_iter(profile.assignments()));
        let gained = now.keys().filter(|key| !was.contains_key(*key));
        let changed = was.keys().filter(|key| was.get(*key) != now.get(*key));
        let change = |key: &String| Self {
            key: key.clone(),
            was: was.get(key).cloned(),
            now: now.get(key).cloned(),
        };
        changed.chain(gained).map(change).collect()
    }

    pub fn describe(&self) -> String {
        let [was, now] = [&self.was, &self.now].map(|value| value.as_deref().unwrap_or("not set"));
        format!("{} was {was} and is {now}", self.key)
    }
}
