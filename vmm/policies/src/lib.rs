//! Tiering policies: observations in, decisions out.
