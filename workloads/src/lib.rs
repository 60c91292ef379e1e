//! Built-in guest programs and the shipped suites.
