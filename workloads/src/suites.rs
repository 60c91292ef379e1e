//! The suites that ship inside the binary.

macro_rules! suites {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../suites/", $name, ".toml")))),*]
    };
}

/// Each suite's name and the text of its file.
pub const SUITES: &[(&str, &str)] = suites![
    "quick",
    "real-linux",
    "real-senpai",
    "real-damon",
    "google",
    "tmo",
    "tmo-production",
    "redis",
    "hermit-capacity",
    "hermit-load",
    "hermit-memory",
    "hermit-batch",
    "hermit-memcached",
    "hermit-xgboost",
    "cxl",
    "placement",
    "calibration"
];
