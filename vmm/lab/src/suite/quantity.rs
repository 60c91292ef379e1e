//! The numbers in labels and bounds: seconds, bytes, bytes a second, fractions and counts.

use tiervm_settings::{parse_bandwidth, parse_duration, parse_percent, parse_size};

type Reader = fn(&str) -> Option<f64>;

/// `1M` is a count to the first, and a size to a profile, which has no counts with a suffix.
const READERS: [Reader; 5] = [count, share, time, size, bandwidth];

fn scaled(text: &str, suffixes: &[char], factor: f64) -> Option<f64> {
    Some(text.strip_suffix(suffixes)?.trim().parse::<f64>().ok()? * factor)
}

fn count(text: &str) -> Option<f64> {
    let units = [(['k', 'K'], 1e3), (['m', 'M'], 1e6), (['g', 'G'], 1e9)];
    (units.iter()).find_map(|(suffixes, factor)| scaled(text, suffixes, *factor))
}

fn share(text: &str) -> Option<f64> {
    scaled(text, &['%'], 0.01).map(|rough| parse_percent(text).unwrap_or(rough))
}

fn time(text: &str) -> Option<f64> {
    parse_duration(text).ok().map(|time| time.as_secs_f64())
}

fn size(text: &str) -> Option<f64> {
    parse_size(text).ok().map(|bytes| bytes as f64)
}

fn bandwidth(text: &str) -> Option<f64> {
    parse_bandwidth(text).ok().map(|bytes| bytes as f64)
}

fn read(reader: Reader, text: &str) -> Option<f64> {
    let text = text.trim();
    (text.parse().ok().or_else(|| reader(text))).filter(|number| number.is_finite())
}

/// One number by itself, where `k`, `M` and `G` are powers of 1,000 and `m` is a minute.
pub fn quantity(text: &str) -> Option<f64> {
    let is_count = text.trim().ends_with(['k', 'K', 'M', 'G']);
    (READERS[usize::from(!is_count)..].iter()).find_map(|&reader| read(reader, text))
}

/// The labels of an axis, if all are numbers of one kind.
pub fn quantities(labels: &[String], of_profile_key: bool) -> Option<Vec<f64>> {
    // A profile's `1M` is never a minute, unless another label shows that the key is a time.
    let readers: &[Reader] = match of_profile_key {
        true => &[share, size, time, bandwidth],
        false => &READERS,
    };
    (readers.iter()).find_map(|&reader| labels.iter().map(|label| read(reader, label)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn axis(labels: &str, of_profile_key: bool) -> Option<Vec<f64>> {
        quantities(
            &Vec::from_iter(labels.split(' ').map(String::from)),
            of_profile_key,
        )
    }

    #[test]
    fn an_axis_is_read_in_one_way() {
        assert_eq!(axis("900 500K 1m", false), Some(vec![900.0, 5e5, 1e6]));
        assert_eq!(axis("30s 1m", false), Some(vec![30.0, 60.0]));
        assert_eq!(axis("512KiB 1M", false), Some(vec![524_288.0, 1_048_576.0]));
        assert_eq!(axis("1M 2M", true), Some(vec![1_048_576.0, 2_097_152.0]));
        assert_eq!(axis("50% 1GiB", true), None);
    }
}
