//! Why Kconfig has not granted an option. It drops one in silence, so the reason is read from the
//! source's Kconfig files.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use tiervm_settings::closest;

use super::options::{Assignment, OFF, Options, is_name_part};

/// Linux nests its files less than half as deep.
const DEEPEST: usize = 24;
const TYPES: [&str; 5] = ["bool", "tristate", "int", "hex", "string"];
const MOST_NAMES_SHOWN: usize = 5;

/// What the files say of an option, or of a block around some.
#[derive(Default)]
struct Entry {
    conditions: Vec<String>,
    kind: String,
    range: Option<String>,
    has_prompt: bool,
    is_choice: bool,
    selects: Vec<String>,
}

#[derive(Default)]
pub(super) struct Kconfig {
    options: BTreeMap<String, Entry>,
    /// The `if`, `menu` and `choice` blocks that are open.
    blocks: Vec<Entry>,
    /// The option that attributes belong to, or else they belong to the innermost block.
    current: Option<String>,
}

impl Kconfig {
    pub fn of(tree: &Path) -> Self {
        let mut kconfig = Self::default();
        kconfig.read(tree, "Kconfig", 0);
        kconfig
    }

    fn read(&mut self, tree: &Path, file: &str, depth: usize) {
        let path = tree.join(file.trim_matches('"').replace("$(SRCARCH)", "x86"));
        let text = fs::read(path).unwrap_or_default();
        for statement in statements(&String::from_utf8_lossy(&text).replace("\\\n", " ")) {
            match statement.split_once(' ').unwrap_or((&statement, "")) {
                ("source", file) if depth < DEEPEST => self.read(tree, file, depth + 1),
                (keyword, rest) => self.take(keyword, rest),
            }
        }
    }

    fn take(&mut self, keyword: &str, rest: &str) {
        match keyword {
            "config" | "menuconfig" => {
                let entry = self.options.entry(rest.into()).or_default();
                for block in &self.blocks {
                    entry.conditions.extend_from_slice(&block.conditions);
                    entry.is_choice |= block.is_choice;
                }
                self.current = Some(rest.into());
            }
            "if" | "menu" | "choice" => {
                self.current = None;
                self.blocks.push(Entry {
                    conditions: Vec::from_iter((keyword == "if").then(|| rest.into())),
                    is_choice: keyword == "choice",
                    ..Entry::default()
                });
            }
            "endif" | "endmenu" | "endchoice" => drop(self.blocks.pop()),
            // A comment has conditions of its own, which go to an option with no name.
            "comment" => self.current = Some(String::new()),
            _ => {
                let entry = match &self.current {
                    Some(name) => self.options.get_mut(name),
                    None => self.blocks.last_mut(),
                };
                entry.into_iter().for_each(|it| it.take(keyword, rest));
            }
        }
    }

    /// None if the option has its value in `granted`.
    pub fn why_not(&self, option: &Assignment, granted: &Options) -> Option<String> {
        let (name, value) = (option.name.as_str(), granted.value(&option.name));
        let Some(entry) = self.options.get(name) else {
            let known = Vec::from_iter(self.options.keys().map(|it| it.to_lowercase()));
            let known = Vec::from_iter(known.iter().map(String::as_str));
            let near = closest(name, &known).map(str::to_uppercase);
            let hint = near.map_or(String::new(), |near| format!("; did you mean {near}?"));
            return Some(format!("this source has no such option for x86{hint}"));
        };
        if value == option.value {
            return None;
        }
        let mut facts = vec![format!("Kconfig makes it {value}")];
        let is_switch = |value: &str| value == "y" || value == OFF;
        if is_switch(&option.value) != matches!(entry.kind.as_str(), "bool" | "tristate")
            || option.value.starts_with('"') != (entry.kind == "string")
        {
            facts.push(format!("its type is {}", entry.kind));
        }
        facts.extend(entry.range.iter().map(|it| format!("its range is {it}")));
        if !entry.has_prompt {
            facts.push("only other options can set it".into());
        }
        if entry.is_choice {
            facts.push("it is in a choice, of which exactly one is y".into());
        }
        // Those that keep it on, or those that could turn it on.
        let matters = |other: &str| match option.value == OFF {
            true => granted.names(other),
            false => !entry.has_prompt,
        };
        let selectors = (self.options.iter())
            .filter(|(other, it)| it.selects.contains(&option.name) && matters(other))
            .map(|(other, _)| other.as_str());
        let selectors = Vec::from_iter(selectors.take(MOST_NAMES_SHOWN));
        if !selectors.is_empty() {
            facts.push(format!("it is selected by {}", selectors.join(", ")));
        } else if !entry.conditions.is_empty() {
            let conditions = (entry.conditions.iter()).map(|it| self.with_values(it, granted));
            let conditions = Vec::from_iter(conditions).join(", and on ");
            facts.push(format!("it depends on {conditions}"));
        }
        Some(facts.join("; "))
    }

    /// As menuconfig shows it: `DAMON [=y] && KUNIT [=n]`.
    fn with_values(&self, condition: &str, granted: &Options) -> String {
        let shown = |piece: &str| {
            let name = piece.trim_end_matches(|it| !is_name_part(it));
            match self.options.contains_key(name) {
                true => format!("{name} [={}]{}", granted.value(name), &piece[name.len()..]),
                false => piece.to_owned(),
            }
        };
        (condition.split_inclusive(|it| !is_name_part(it)).map(shown)).collect()
    }
}

impl Entry {
    fn take(&mut self, keyword: &str, rest: &str) {
        let kind = keyword.trim_start_matches("def_");
        if TYPES.contains(&kind) {
            self.kind = kind.into();
        }
        match keyword {
            "depends" => self.conditions.push(rest.trim_start_matches("on ").into()),
            "visible" => self.conditions.push(rest.trim_start_matches("if ").into()),
            "range" => self.range = Some(rest.replacen(' ', " to ", 1)),
            "select" => self.selects.extend(rest.split(' ').next().map(Into::into)),
            _ if (keyword == "prompt" || TYPES.contains(&keyword)) && !rest.is_empty() => {
                self.has_prompt = true;
                let condition = rest.rsplit_once("\" if ").map(|(_, it)| it.into());
                self.conditions.extend(condition);
            }
            _ => {}
        }
    }
}

/// A file's lines without comments and help, and with one space between words.
fn statements(text: &str) -> Vec<String> {
    let mut lines = text.lines().filter(|it| !it.trim().is_empty()).peekable();
    let mut statements = Vec::new();
    while let Some(line) = lines.next() {
        let words = (line.split_whitespace()).take_while(|word| !word.starts_with('#'));
        let statement = Vec::from_iter(words).join(" ");
        if statement == "help" {
            // It ends at a line that is indented less than its first.
            let depth = lines.peek().map_or(0, |first| indentation(first)).max(1);
            while lines.next_if(|line| indentation(line) >= depth).is_some() {}
        }
        statements.push(statement);
    }
    statements
}

fn indentation(line: &str) -> usize {
    let blanks = line.chars().take_while(|it| it.is_whitespace());
    blanks.fold(0, |column, blank| match blank {
        '\t' => (column / 8 + 1) * 8,
        _ => column + 1,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOP: &str = "config BUS\n\tbool \"Bus\"\n\thelp\n\t  Say N\n\n\t  if unsure.\n\
        config CORE\n\tdef_bool y\n\tselect TIMER if !BUS\n\
        config TIMER\n\tbool \"Timer\"\n\
        config SLOTS\n\tint \"Slots\"\n\trange 2 64\n\
        choice\n\tprompt \"Rate\"\nconfig FAST\n\tbool \"Fast\"\nendchoice\n\
        if BUS\nsource \"arch/$(SRCARCH)/Kconfig\"\nendif # BUS\n";
    const ARCH: &str = "config CARD\n\ttristate \"Card\"\n\tdepends on CORE && \\\n\t\t!FAST\n";

    #[test]
    fn each_way_to_lose_an_option_is_told() {
        let tree = tempfile::tempdir().unwrap();
        fs::create_dir_all(tree.path().join("arch/x86")).unwrap();
        fs::write(tree.path().join("Kconfig"), TOP).unwrap();
        fs::write(tree.path().join("arch/x86/Kconfig"), ARCH).unwrap();
        let kconfig = Kconfig::of(tree.path());
        let granted = Options::written("CONFIG_CORE=y\nCONFIG_TIMER=y\nCONFIG_SLOTS=64\n");
        let why_not = |option: &str| kconfig.why_not(&option.parse().unwrap(), &granted);
        for (option, reason) in [
            ("CARD=y", "on BUS [=n], and on CORE [=y] && !FAST [=n]"),
            ("TIMER=n", "makes it y; it is selected by CORE"),
            ("CORE=n", "only other options can set it"),
            ("SLOTS=99", "makes it 64; its range is 2 to 64"),
            ("BUS=1", "its type is bool"),
            ("FAST=y", "exactly one is y"),
            ("TIMERS=n", "did you mean TIMER?"),
        ] {
            let told = why_not(option).unwrap();
            assert!(told.ends_with(reason), "{option}: {told}");
        }
        assert_eq!(["CARD=n", "SLOTS=64"].map(why_not), [None, None]);
    }
}
