//! The search for the highest load that keeps a limit on latency.

use crate::error::Error;

/// The lowest load that is tried is this many times under the highest.
const RANGE: f64 = 16.0;
/// They narrow the range to 2%.
const TRIALS: u32 = 7;

/// Bisects for the highest load under `most` that `holds`, or gives zero if none that it tried did.
pub fn search(most: f64, mut holds: impl FnMut(f64) -> Result<bool, Error>) -> Result<f64, Error> {
    let (mut low, mut high, mut found) = (most / RANGE, most, 0.0);
    for _ in 0..TRIALS {
        let load = (low * high).sqrt();
        match holds(load)? {
            true => (low, found) = (load, load),
            false => high = load,
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_result_is_a_load_that_held_and_lies_just_under_the_truth() {
        for truth in [70.0, 333.0, 999.0] {
            let found = search(1000.0, |load| Ok(load <= truth)).unwrap();
            assert!((truth / 1.022..=truth).contains(&found), "{found}");
        }
        assert_eq!(search(1000.0, |load| Ok(load < 60.0)).unwrap(), 0.0);
    }
}
