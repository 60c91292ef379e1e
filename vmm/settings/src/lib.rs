//! Typed, self-describing keys of a profile table.
//!
//! Tiers and policies read their own keys from a [`Settings`]. Each read records the key's type,
//! resolved value and purpose, so `profile show`, the JSON Schema and the suggestions for misspelt
//! keys cannot drift from the code. A key that nobody read is an error.

#![forbid(unsafe_code)]

mod key;
mod quantity;
mod table;
mod text;
mod value;

pub use key::{Key, Kind};
pub use quantity::{
    QuantityError, format_bandwidth, format_duration, format_percent, format_size, parse_bandwidth,
    parse_duration, parse_percent, parse_size, round_duration, round_size,
};
pub use table::{SettingError, Settings, closest, suggest};
pub use text::{TextError, decode_text, read_text};
pub use value::Value;
