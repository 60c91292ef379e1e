//! Profiles, as the releases' `advise` and `profile show` printed it.

use std::fs;
use std::path::PathBuf;

use toml::{Table, Value};

use super::released;
use crate::common::tiervm;

const SHIPPED: [(&str, usize); 2] = [("v1/profiles", 12), ("v2/profiles", 9)];
const OTHERS: [(&str, usize); 2] = [("v2/other-profiles", 2), ("v2/advice", 5)];

fn profiles_in((folder, count): (&str, usize)) -> Vec<PathBuf> {
    let files = fs::read_dir(released(folder)).unwrap();
    let mut paths: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == "toml"));
    assert_eq!(paths.len(), count);
    paths
}

/// Later releases may add keys, so `now` may have more of them.
fn assert_keeps_values(path: &str, released: &Value, now: Option<&Value>) {
    match (released, now) {
        (Value::Table(keys), Some(now)) => {
            for (key, value) in keys {
                assert_keeps_values(&format!("{path}.{key}"), value, now.get(key));
            }
        }
        (Value::Array(items), Some(Value::Array(now))) if items.len() == now.len() => {
            for (index, item) in items.iter().enumerate() {
                assert_keeps_values(&format!("{path}[{index}]"), item, now.get(index));
            }
        }
        _ => assert_eq!(now, Some(released), "{path}"),
    }
}

#[test]
fn a_printed_profile_resolves_to_the_same_values() {
    let parse = |text: &str| Value::Table(text.parse::<Table>().unwrap());
    for path in SHIPPED.into_iter().chain(OTHERS).flat_map(profiles_in) {
        let released = parse(&fs::read_to_string(&path).unwrap());
        let now = parse(&tiervm("profile show").arg(&path).succeeds().stdout);
        assert_keeps_values(&path.display().to_string(), &released, Some(&now));
    }
}

#[test]
fn every_name_is_still_shipped() {
    for path in SHIPPED.into_iter().flat_map(profiles_in) {
        let name = path.file_stem().unwrap();
        tiervm("profile check").arg(name).succeeds();
    }
}
