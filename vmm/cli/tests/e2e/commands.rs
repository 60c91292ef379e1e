//! The command line, profiles and the run's folder.
