//! `--save --to`: writing what a mount shows into a new archive.

mod command;
mod content;
