//! The user's options, which go over tiervm's own.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use tiervm_guest_kernel::linux::CONFIG;
use tiervm_settings::read_text;

use super::Error;

const PREFIX: &str = "CONFIG_";
const RELEASE: &str = "LOCALVERSION";
pub(super) const OFF: &str = "n";

/// One line of a kernel's configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// Without its prefix.
    pub(super) name: String,
    /// As Kconfig writes it, so a string is in quotes.
    pub(super) value: String,
}

impl FromStr for Assignment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').unwrap_or((text, ""));
        let name = name.trim();
        let name = name.strip_prefix(PREFIX).unwrap_or(name);
        let is_name = !name.is_empty() && name.chars().all(is_name_part);
        let value = value.trim();
        if !is_name || value.is_empty() || value.contains(char::is_control) {
            return Err("write NAME=VALUE, such as CONFIG_HZ_1000=y or NR_CPUS=8".into());
        }
        let is_hex = |digits: &str| u64::from_str_radix(digits, 16).is_ok();
        let value = match value {
            "m" | "M" => return Err(format!("tiervm builds no modules; write {name}=y")),
            "y" | "Y" | "n" | "N" => value.to_lowercase(),
            _ if value.parse::<i64>().is_ok() || value.strip_prefix("0x").is_some_and(is_hex) => {
                value.to_owned()
            }
            _ if value.len() > 1 && value.starts_with('"') && value.ends_with('"') => {
                value.to_owned()
            }
            _ if value.starts_with('"') => return Err("end the value at its closing quote".into()),
            // A shell has taken the quotes.
            _ => format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")),
        };
        let name = name.to_owned();
        Ok(Self { name, value })
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{PREFIX}{}={}", self.name, self.value)
    }
}

pub(super) fn is_name_part(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// None for a comment or an empty line.
fn read_line(line: &str) -> Option<Result<Assignment, String>> {
    let line = line.trim();
    if let Some(comment) = line.strip_prefix('#') {
        let [name, "is", "not", "set", ..] = Vec::from_iter(comment.split_whitespace())[..] else {
            return None;
        };
        return (name.starts_with(PREFIX)).then(|| format!("{name}={OFF}").parse());
    }
    let after_string = line.rfind('"').unwrap_or(0);
    let end = (line[after_string..].find('#')).map_or(line.len(), |at| after_string + at);
    (!line.is_empty()).then(|| line[..end].parse())
}

/// A value for each of some options. With none, they stand for the default kernel.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Options(BTreeMap<String, String>);

impl Options {
    /// Of two values for one option the later wins, and `single` ones come after the files.
    pub fn read(files: &[PathBuf], single: Vec<Assignment>) -> Result<Self, Error> {
        let mut given = Vec::new();
        for path in files {
            let refuse = |problem| Error::OptionsFile {
                path: path.clone(),
                problem,
            };
            let text = read_text(path).map_err(|error| refuse(error.to_string()))?;
            for (number, line) in (1..).zip(text.lines()) {
                let at_line = |problem| refuse(format!("line {number} is {line:?}; {problem}"));
                given.extend(read_line(line).transpose().map_err(at_line)?);
            }
        }
        let mut given: Self = given.into_iter().chain(single).collect();
        let own = Self::written(CONFIG);
        // An edited copy of the default configuration must not keep the default's release.
        (given.0).retain(|name, value| name != RELEASE || value != own.value(RELEASE));
        let changes_nothing = given.iter().all(|option| own.has(&option));
        Ok(if changes_nothing {
            Self::default()
        } else {
            given
        })
    }

    /// Those of the default kernel that these leave as they are.
    pub(super) fn rest_of_own(&self) -> Self {
        let mut own = Self::written(CONFIG);
        (own.0).retain(|name, _| name != RELEASE && !self.names(name));
        own
    }

    /// Those of a configuration that Kconfig has written, or tiervm.
    pub(super) fn written(text: &str) -> Self {
        let pairs = (text.lines()).filter_map(|line| line.strip_prefix(PREFIX)?.split_once('='));
        Self(BTreeMap::from_iter(
            pairs.map(|(name, value)| (name.into(), value.into())),
        ))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn names(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn value(&self, name: &str) -> &str {
        self.0.get(name).map_or(OFF, String::as_str)
    }

    pub(super) fn has(&self, option: &Assignment) -> bool {
        // A name that is not here may be a slip, which only the source can tell.
        self.names(&option.name) && self.value(&option.name) == option.value
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Assignment> {
        (self.0.clone().into_iter()).map(|(name, value)| Assignment { name, value })
    }

    /// What tells this kernel from the default one and from others, in its folder's name and its release.
    pub(super) fn suffix(&self) -> String {
        if self.is_empty() {
            return String::new();
        }
        let text: String = self.iter().map(|option| format!("{option}\n")).collect();
        let fnv = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        format!("-{:016x}", text.bytes().fold(0xcbf2_9ce4_8422_2325, fnv))
    }

    /// All that Kconfig is asked for. These come last, so that they win in a choice.
    pub fn over_own(&self) -> String {
        if self.is_empty() {
            return CONFIG.to_owned();
        }
        let is_replaced = |line: &str| {
            let own = read_line(line).and_then(Result::ok);
            own.is_some_and(|own| self.names(&own.name))
        };
        let release = format!("-tiervm{}\"", self.suffix());
        let own = CONFIG.lines().filter(|line| !is_replaced(line));
        let own = own.map(|line| line.replace("-tiervm\"", &release));
        let added = self.iter().map(|option| match option.value.as_str() {
            OFF => format!("# {PREFIX}{} is not set", option.name),
            _ => option.to_string(),
        });
        let lines = own.chain(["\n# Your options".to_owned()]).chain(added);
        lines.map(|line| line + "\n").collect()
    }
}

impl FromIterator<Assignment> for Options {
    fn from_iter<I: IntoIterator<Item = Assignment>>(options: I) -> Self {
        Self(BTreeMap::from_iter(
            options.into_iter().map(|it| (it.name, it.value)),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &str, single: &[&str]) -> Result<Options, Error> {
        let saved = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&saved, file).unwrap();
        let single = single.iter().map(|text| text.parse().unwrap()).collect();
        Options::read(&[saved.path().into()], single)
    }

    #[test]
    fn a_file_and_single_options_name_the_same_kernel_in_any_order() {
        let file = "\u{feff}# Mine\r\n CONFIG_NR_CPUS = 8 # few\r\n\r\n# CONFIG_KSM is\u{a0}not set\r\n\
                    CONFIG_CMDLINE=\"a=1 #b\"\r\nCONFIG_HZ_1000=n\r\nCONFIG_LOCALVERSION=\"-tiervm\"";
        let single = ["KSM=n", "CMDLINE=a=1 #b", "HZ_1000=Y", "CONFIG_NR_CPUS=8"];
        let options = read(file, &["HZ_1000=y"]).unwrap();
        assert_eq!(options, read("", &single).unwrap());
        assert_ne!(options.suffix(), read(file, &[]).unwrap().suffix());
        let asked = Options::written(&options.over_own());
        let values = ["NR_CPUS", "KSM", "DAMON"].map(|name| asked.value(name));
        assert_eq!(values, ["8", "n", "y"]);
        let release = format!("\"-tiervm{}\"", options.suffix());
        assert_eq!(asked.value("LOCALVERSION"), release);
    }

    #[test]
    fn options_that_tiervm_has_already_name_the_default_kernel() {
        assert!(read(CONFIG, &["DAMON=y"]).unwrap().is_empty());
        assert!(!read("", &["DAMOM=n"]).unwrap().is_empty());
    }

    #[test]
    fn a_line_that_is_no_option_is_refused_with_its_number() {
        for line in ["DAMON", "DAMON=", "A B=y", "=y", "ZRAM=m", "CMDLINE=\"a"] {
            let error = read(&format!("KSM=y\n{line}"), &[]).unwrap_err();
            assert!(error.to_string().contains("line 2"), "{error}");
        }
    }
}
