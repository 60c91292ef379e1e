//! Unmodified applications under tiering.
