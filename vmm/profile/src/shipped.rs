//! The profiles that are built into the binary.

pub struct Shipped {
    pub name: &'static str,
    pub text: &'static str,
}

macro_rules! shipped {
    ($($name:literal),* $(,)?) => {
        &[$(Shipped {
            name: $name,
            text: include_str!(concat!("../profiles/", $name, ".toml")),
        }),*]
    };
}

pub const ALL: &[Shipped] = shipped![
    "dram",
    "google-zswap",
    "google-production",
    "tmo-zswap",
    "tmo-zswap-production",
    "tmo-ssd",
    "tmo-ssd-production",
    "linux-rdma",
    "linux-zswap",
    "fastswap-rdma",
    "hermit-rdma",
    "cxl",
    "cxl-numa",
    "cxl-pool",
    "cxl-switch",
    "nvm",
    "tpp-cxl",
    "hierarchy",
];

pub(crate) fn find(name: &str) -> Option<&'static Shipped> {
    ALL.iter()
        .find(|profile| profile.name.eq_ignore_ascii_case(name))
}

pub(crate) fn names() -> Vec<&'static str> {
    ALL.iter().map(|profile| profile.name).collect()
}

impl Shipped {
    /// The comment on the file's first line.
    pub fn purpose(&self) -> &'static str {
        self.text
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches(['#', ' '])
    }
}
