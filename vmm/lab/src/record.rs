//! The files of a run's folder, as far as they were written.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use serde::de::DeserializeOwned;
use tiervm_results::{Heading, ProfileKeys, START, SUMMARY, Summary, VmSummary};

use crate::{Error, files};

/// What a run's folder says of the run, beside its timeline.
pub enum Account {
    Ended(Summary),
    /// It is under way, or was killed.
    Started(Heading),
}

impl Account {
    pub fn read(folder: &Path) -> Result<Option<Self>, Error> {
        Ok(match files::read_json(&folder.join(SUMMARY))? {
            Some(summary) => Some(Self::Ended(Summary::judged_now(summary))),
            None => files::read_json(&folder.join(START))?.map(Self::Started),
        })
    }

    pub fn heading(&self) -> &Heading {
        match self {
            Self::Ended(summary) => &summary.heading,
            Self::Started(heading) => heading,
        }
    }

    pub fn summary(&self) -> Option<&Summary> {
        match self {
            Self::Ended(summary) => Some(summary),
            Self::Started(_) => None,
        }
    }

    pub fn vm(&self, name: &str) -> Option<&VmSummary> {
        self.summary()?.vms.iter().find(|vm| vm.name == name)
    }

    pub fn profile_of(&self, vm: &str) -> &ProfileKeys {
        let own = self.vm(vm).and_then(|vm| vm.profile.as_ref());
        own.unwrap_or(&self.heading().profile)
    }
}

/// What a reader must know before trusting a run's numbers.
pub fn warnings(heading: &Heading, summary: Option<&Summary>) -> Vec<String> {
    let mut changes = summary.into_iter().flat_map(|summary| &summary.changes);
    let is_steered =
        changes.any(|it| it.request["command"] == "set" || it.request["command"] == "reclaim");
    let implied = [
        (
            !heading.host.timing_valid,
            "the CPU was emulated in software, so no timing here is valid",
        ),
        (
            is_steered,
            "`tiervm ctl` changed the policy or reclaimed memory, which the profile does not show; \
             see `changes` in summary.json",
        ),
    ];
    let implied = implied.into_iter().filter(|(holds, _)| *holds);
    (implied.map(|(_, text)| text.into()))
        .chain(heading.warnings.clone())
        .collect()
}

/// Calls `each` with every line. A last line that a kill cut short is left out.
pub fn read_timeline<T: DeserializeOwned>(
    path: &Path,
    mut each: impl FnMut(T) -> Result<(), String>,
) -> Result<(), Error> {
    let mut reader = BufReader::new(File::open(path).map_err(Error::io("read", path))?);
    let mut line = Vec::new();
    for number in 1.. {
        line.clear();
        let mut bounded = std::io::Read::take(&mut reader, LINE_LIMIT);
        if bounded
            .read_until(b'\n', &mut line)
            .map_err(Error::io("read", path))?
            == 0
        {
            break;
        }
        let at_line = |problem| Error::in_file(path, format!("line {number}: {problem}"));
        if bounded.limit() == 0 {
            return Err(at_line(
                "it passes the limit of 16 MiB; check that this is a timeline".into(),
            ));
        }
        match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)) {
            Ok(record) => each(record).map_err(at_line)?,
            Err(error)
                if error.is_eof() && (!line.ends_with(b"\n") || line.trim_ascii().is_empty()) => {}
            Err(error) => return Err(at_line(format!("{error}; mend or remove the line"))),
        }
    }
    Ok(())
}

const LINE_LIMIT: u64 = 16 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: &str) -> Result<Vec<u32>, Error> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let mut lines = Vec::new();
        read_timeline(file.path(), |line: Vec<u32>| {
            lines.extend(line);
            Ok(())
        })?;
        Ok(lines)
    }

    #[test]
    fn only_the_last_line_may_be_cut_short() {
        assert_eq!(read("\u{feff}[1]\r\n\n[2]\n[3, ").unwrap(), [1, 2]);
        assert!(
            read("[1]\n[2, \n[3]\n")
                .unwrap_err()
                .to_string()
                .contains("line 2")
        );
    }
}
