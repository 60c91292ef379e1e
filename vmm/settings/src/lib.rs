//! The reader of profiles and suites: TOML files, and their typed, self-describing keys.
//!
//! Tiers and policies read their own keys from a [`Settings`]. Each read records the key's type,
//! resolved value and purpose, so `profile show`, the JSON Schema and the suggestions for misspelt
//! keys cannot drift from the code. A key that nobody read is an error.

mod file_error;
mod file_table;
mod key;
mod label;
mod quantity;
mod settings;
mod text;
mod value;
mod written;

pub use file_error::{FileError, Origin};
pub use file_table::{Entry, Table, normal_key};
pub use key::{Key, Kind};
pub use label::{quantities, quantity};
pub use quantity::{
    QuantityError, format_bandwidth, format_duration, format_percent, format_size, parse_bandwidth,
    parse_duration, parse_frequency, parse_percent, parse_size, round_duration, round_size,
};
pub use settings::{SettingError, Settings, closest, suggest};
pub use text::{TextError, decode_text, read_text};
pub use value::Value;
pub use written::Written;
