//! Readers of the values that workloads take on their command lines.

use std::time::Duration;

use tiervm_settings::{parse_duration, parse_percent, parse_size};

use crate::words::PAGE_BYTES;

/// The most memory that one option or region may ask for.
pub const SIZE_LIMIT: usize = 1 << 40;
const THREAD_LIMIT: usize = 256;
const DURATION_LIMIT: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn bytes(text: &str) -> Result<usize, String> {
    let bytes = match text.parse() {
        Ok(plain) => plain,
        Err(_) => parse_size(text).map_err(|error| error.to_string())?,
    };
    usize::try_from(bytes)
        .ok()
        .filter(|&bytes| bytes <= SIZE_LIMIT)
        .ok_or_else(|| "the limit is 1 TiB".into())
}

/// A size, rounded up to whole pages.
pub fn size(text: &str) -> Result<usize, String> {
    match bytes(text)? {
        0 => Err("give at least 4KiB".into()),
        bytes => Ok(bytes.next_multiple_of(PAGE_BYTES)),
    }
}

/// A size, as a number of 8-byte words.
pub fn words(text: &str) -> Result<usize, String> {
    match bytes(text)? {
        bytes if bytes > 0 && bytes.is_multiple_of(8) => Ok(bytes / 8),
        _ => Err("give a multiple of 8 bytes".into()),
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        duration if duration <= DURATION_LIMIT => Ok(duration),
        _ => Err("the limit is a year".into()),
    }
}

pub fn period(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("give a time above zero".into()),
        period => Ok(period),
    }
}

pub fn share(text: &str) -> Result<f64, String> {
    match parse_percent(text).map_err(|error| error.to_string())? {
        share if (0.0..=1.0).contains(&share) => Ok(share),
        _ => Err("give 0% to 100%".into()),
    }
}

pub fn threads(text: &str) -> Result<usize, String> {
    text.parse()
        .ok()
        .filter(|count| (1..=THREAD_LIMIT).contains(count))
        .ok_or_else(|| format!("give 1 to {THREAD_LIMIT}"))
}

pub fn skew(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|skew| (0.0..=10.0).contains(skew))
        .ok_or_else(|| "give a Zipf exponent from 0 (uniform) to 10".into())
}

/// A count from 1 up, which may end in k, M or G.
pub fn count(text: &str) -> Result<usize, String> {
    let (digits, factor) = [(['k', 'K'], 1e3), (['m', 'M'], 1e6), (['g', 'G'], 1e9)]
        .into_iter()
        .find_map(|(suffix, factor)| Some((text.strip_suffix(suffix)?, factor)))
        .unwrap_or((text, 1.0));
    match digits.trim().parse::<f64>().map(|number| number * factor) {
        Ok(count) if (1.0..=1e15).contains(&count) => Ok(nearest(count)),
        _ => Err("give a count from 1 up, such as 500, 20k or 1.5M".into()),
    }
}

/// The whole number nearest to `value`, held to the range of the type.
#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
#[inline]
pub fn nearest(value: f64) -> usize {
    (value + 0.5) as usize
}

/// A share of `whole` things, and at least one.
#[inline]
pub fn part(whole: usize, share: f64) -> usize {
    nearest(whole as f64 * share).clamp(1, whole)
}
