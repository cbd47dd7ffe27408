//! Each limit of `docs/limits.md`, at its value and one past it.
